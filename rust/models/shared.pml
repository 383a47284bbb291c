/*
 * The engine of shared regions (src/engines/shared), down to its three futex words.
 *
 * -DCRASHES kills any process at any step, any number of times, and a new one takes its place.
 * -DCLAIMS lets any waiter stake a claim, and -DBOOKINGS lets it book. Any sleep may end early, but
 * none is made to until the whole system stands still. Then all the sleepers nap, and the observer
 * counts that.
 *
 * With -DPROMPT no lease runs out, no look at the claim is stale, and the oldest waiter books whenever
 * its guard is false. From then on it must miss no state. So it gets in when its guard is next true.
 *
 * Faults:  -DLATE_PHASE     `phase` is set when the body has begun
 *          -DEARLY_PHASE    `phase` is set before the guard is tested
 *          -DEARLY_SOUND    the region is marked sound before it is repaired
 *          -DKEEP_WAKE      a process that was woken for the mutex does not pass that on
 *          -DBLIND_NAP      a waiter looks only at `changes` after a nap
 *          -DENDLESS_LEASE  a claim never becomes void
 *          -DKEEP_CHANCE    a claimant that does not enter does not wake the others
 *          -DQUIET_VOID     nor does whoever takes its claim away
 *          -DLAST_BOOKING   a booking replaces an older one
 */

#include "common.h"

#ifndef CRASHES
#define CRASHES 0
#endif
#ifndef CLAIMS
#define CLAIMS false
#endif
#ifndef BOOKINGS
#define BOOKINGS false
#endif
#ifndef PROMPT
#define PROMPT false
#endif

/* A smaller ticket is older. With -DTIES two processes came in one millisecond, and share one. */
#ifdef TIES
#define TICKET (_pid / 2 + 1)
#else
#define TICKET (_pid + 1)
#endif

/* How often everybody may have to nap, after a crash, before a call ends. */
#define NAPS (CLAIMS || BOOKINGS -> 3 : 1)

mtype = { IDLE, IN_BODY, DAMAGED };

mtype phase = IDLE;
byte owner;    /* the robust mutex */
bool WAITERS;
byte current;  /* `changes`, as the set of processes that have seen its present count */
bool SLEEPERS;
byte claim, booking;
bool kept;     /* an exit made the claim */
byte booked;   /* those that have booked, and so listen to the front channel too */

/* The kernel. */
byte on_mutex, on_changes, on_claim; /* who is asleep on each word */
byte woken;                          /* who got a wake-up for the mutex, and has to pass it on */
chan sigkill = [0] of { bit };

/* Ghosts. */
byte admitted; /* from its admission until it has reset `phase`: a body, as others can see it */
bool torn;     /* the state is half changed */
bool bereaved; /* a process died while admitted, and no repair has been finished since */
bool crashed;
byte naps;
bool has_lost; /* the oldest waiter has booked in this call */

hidden byte broke_Told, broke_NoFalseAlarm, broke_NoNapNeeded, broke_NeverStuck, broke_NextChance;

inline wake_one() {
    if
    :: on_mutex -> pick(word, on_mutex); remove(on_mutex, word); add(woken, word); word = 0
    :: else
    fi
}

inline wake_mutex() { add(woken, on_mutex); on_mutex = 0 }

/* mutex.rs */

inline mutex_sleep() {
    if
    :: !owner
    :: atomic { owner -> WAITERS = true; word = owner };
        if
        :: atomic { owner == word && WAITERS -> add(on_mutex, ME); word = 0 }; !has(on_mutex, ME)
        :: word = 0
        fi
    fi
}

inline pass_wake_on() {
    if
#ifndef KEEP_WAKE
    :: atomic { has(woken, ME) && owner -> remove(woken, ME); WAITERS = true }
    :: atomic { has(woken, ME) && !owner -> remove(woken, ME) }; atomic { wake_mutex() }
#endif
    :: else -> remove(woken, ME)
    fi
}

inline unlock() {
    if
    :: atomic { WAITERS -> owner = 0; WAITERS = false }; atomic { wake_one() }
    :: atomic { !WAITERS -> owner = 0 }
    fi
}

/* claim.rs */

#define is_mine(claimed)  (claimed == 0 || claimed == TICKET)
#define IS_OLDEST         ((!claim || claim > TICKET) && (!booking || booking > TICKET))

inline relieve() {
#ifndef QUIET_VOID
    current = (kept -> 0 : current); on_changes = (kept -> 0 : on_changes);
#endif
    kept = false
}

inline book() {
    if
#ifdef LAST_BOOKING
    :: BOOKINGS ->
#else
    :: BOOKINGS && IS_OLDEST ->
#endif
        booking = TICKET; add(booked, ME); has_lost = has_lost || PROMPT && _pid == 0;
        claim = 0; on_claim = 0; relieve()
    :: !(PROMPT && _pid == 0 && IS_OLDEST)
    fi
}

inline withdraw() {
    if
    :: atomic { has(booked, ME) && booking == TICKET -> booking = 0; remove(booked, ME) }
    :: atomic { has(booked, ME) && booking != TICKET -> remove(booked, ME) };
        if
        :: atomic { kept && claim == TICKET -> claim = 0; kept = false; owes = true }; on_claim = 0
        :: else
        fi
    :: else
    fi
}

inline pass_chance_on() {
#ifndef KEEP_CHANCE
    current = (owes -> 0 : current); on_changes = (owes -> 0 : on_changes);
#endif
    owes = false
}

/* engine.rs */

#define MUST_STOP  (closed || TIMEOUTS)
#define IS_OPEN    (!owner && (!PROMPT || is_mine(claim)))

inline end_lease() {
#ifdef ENDLESS_LEASE
    word = 0
#else
    if
    :: atomic { !PROMPT && claim == word -> claim = 0; word = 0; relieve() }; on_claim = 0
    :: atomic { PROMPT || claim != word -> word = 0 }
    fi
#endif
}

/* A nap outlasts a lease. A slow claimant can also lose its claim at any moment. */
inline defer() {
    atomic { if :: has(woken, ME) -> remove(woken, ME); wake_mutex() :: else fi };
    if
    :: atomic { claim == word -> add(on_claim, ME) };
        if
        :: atomic { !has(on_claim, ME) && !naps -> word = 0 }
        :: !has(on_claim, ME) && naps -> end_lease()
        fi
    :: end_lease()
    :: word = 0
    fi
}

/* The looks that choose between trying and sleeping may be stale, so the choice is free. */
inline lock() {
    if
    :: atomic { IS_OPEN -> owner = ME }
    :: owner || claim ->
        do
        :: atomic { IS_OPEN -> owner = ME }; break
        :: MUST_STOP -> break
        :: atomic {
                !closed && CLAIMS && (IS_OLDEST || claim == TICKET && kept) ->
                claim = TICKET; booking = 0; relieve()
            }
        :: !closed && is_mine(claim) -> mutex_sleep()
        :: atomic { !closed && !is_mine(claim) -> word = claim }; defer()
        od;
        pass_wake_on();
        if :: atomic { claim == TICKET && !kept -> claim = 0 }; on_claim = 0 :: else fi
    fi;
    withdraw()
}

inline leave_changed() {
    atomic { if :: booking -> claim = booking; booking = 0; kept = true; alone = true :: else fi };
    atomic { current = 0; rouse = SLEEPERS; SLEEPERS = SLEEPERS && alone; owes = false };
    atomic { phase = (phase == IN_BODY -> IDLE : phase); remove(admitted, ME) };
    unlock();
    atomic { on_changes = (rouse -> (alone -> on_changes & ~booked : 0) : on_changes); rouse = false; alone = false }
}

#ifdef BLIND_NAP
#define NEWS  (!has(current, ME))
#else
#define NEWS  (!has(current, ME) || !owner && phase != IDLE)
#endif

inline wait_for_change() {
    SLEEPERS = true;
    if
    :: closed
    :: else ->
        if
        :: atomic { has(current, ME) && SLEEPERS -> add(on_changes, ME) }; !has(on_changes, ME)
        :: true
        fi
    fi
}

inline run_body() {
#ifdef LATE_PHASE
    atomic { add(admitted, ME); torn = true };
    phase = IN_BODY;
#else
    atomic { add(admitted, ME); phase = IN_BODY; torn = true };
#endif
    atomic { body(ME); torn = false }
}

/* A repair may give up half way, and the region then stays damaged. */
inline repair() {
    atomic { promise(Exclusion, !admitted); add(admitted, ME); torn = true; refuted = 0 };
#ifdef EARLY_SOUND
    phase = IN_BODY;
#endif
    if
    :: torn = false; atomic { phase = IN_BODY; bereaved = false }
    :: true
    fi
}

inline call() {
    do
    :: lock();
        if
        :: owner != ME -> break
        :: atomic {
                owner == ME && phase != IDLE ->
                promise(NoFalseAlarm, bereaved);
                phase = DAMAGED
            };
            if
            :: unlock() /* the caller is told */
            :: !closed -> repair(); leave_changed()
            fi;
            break
        :: owner == ME && phase == IDLE && closed -> unlock(); break
        :: atomic {
                owner == ME && phase == IDLE && !closed ->
#ifdef EARLY_PHASE
                phase = IN_BODY;
#endif
                promise(Exclusion, !admitted); promise(Told, !torn);
                test(ME)
            }
        fi;
        if
        :: atomic {
                has(confirmed, ME) ->
                has_lost = has_lost && _pid != 0;
                promise(NextChance, !has_lost || has(refuted, 1))
            };
            run_body(); leave_changed(); break
        :: atomic { has(refuted, ME) -> pass_chance_on(); book(); add(current, ME) }; unlock()
        fi;
        do
        :: atomic { NEWS -> remove(current, ME) }; break
        :: MUST_STOP -> goto over
        :: !NEWS && !closed -> wait_for_change()
        od
    od;
over:
    withdraw();
    atomic { pass_chance_on(); forget(ME); remove(current, ME); naps = 0 }
}

/* The kernel frees a dead owner's mutex, and wakes one of its sleepers. */
inline die() {
    word = 0; rouse = false; alone = false; owes = false; remove(booked, ME);
    remove(on_mutex, ME); remove(on_changes, ME); remove(on_claim, ME); remove(woken, ME);
    if
    :: owner == ME -> owner = 0; if :: WAITERS -> wake_one() :: else fi
    :: else
    fi;
    bereaved = bereaved || has(admitted, ME);
    remove(admitted, ME); remove(current, ME); forget(ME);
    crashed = true; naps = 0
}

active [N] proctype process() {
    byte word; /* what it last read of a futex word */
    bool rouse, alone; /* its exit wakes anybody, and only a claimant */
    bool owes;         /* an exit left the others to it */

    do
    :: break
    :: begin_call(); { call() } unless { atomic { sigkill ? _ -> die() } }
    od
}

active [CRASHES] proctype killer() {
    do
    :: break
    :: sigkill ! 1
    od
}

active proctype closer() {
    if
    :: CLOSE ->
        closed = true;
#ifdef QUIET_CLOSE /* a fault: another waiter may set SLEEPERS again before the first is asleep */
        SLEEPERS = false;
#else
        atomic { SLEEPERS = false; current = 0 };
#endif
        on_changes = 0;
        on_claim = 0;
        atomic { wake_mutex() }
    :: true
    fi
}

active proctype observer() {
    do
    :: atomic {
            timeout && !(RIGHTLY_WAITING && (phase == IDLE || !calling)) ->
            promise(NoNapNeeded, crashed);
            promise(NeverStuck, naps < NAPS);
            naps++; on_mutex = 0; on_changes = 0; on_claim = 0
        }
    :: timeout -> promise(NoDeadlock, !owner)
    od
}
