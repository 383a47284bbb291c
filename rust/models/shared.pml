/*
 * The engine of shared regions (src/engines/shared), down to its three futex words.
 *
 * -DCRASHES kills any process at any step, any number of times, and a new one takes its place.
 * -DCLAIMS lets any waiter grow hungry. Any sleep may end early, but none is made to until the
 * whole system stands still. Then all the sleepers nap, and the observer counts that.
 *
 * Faults:  -DLATE_PHASE     `phase` is set when the body has begun
 *          -DEARLY_PHASE    `phase` is set before the guard is tested
 *          -DEARLY_SOUND    the region is marked sound before it is repaired
 *          -DKEEP_WAKE      a process that was woken for the mutex does not pass that on
 *          -DBLIND_NAP      a waiter looks only at `changes` after a nap
 *          -DENDLESS_LEASE  a claim never becomes void
 */

#include "common.h"

#ifndef CRASHES
#define CRASHES 0
#endif
#ifndef CLAIMS
#define CLAIMS false
#endif

/* A smaller ticket is older. With -DTIES two processes came in one millisecond, and share one. */
#ifdef TIES
#define TICKET (_pid / 2 + 1)
#else
#define TICKET (_pid + 1)
#endif

/* How often everybody may have to nap, after a crash, before a call ends. */
#define NAPS (CLAIMS -> 3 : 1)

mtype = { IDLE, IN_BODY, DAMAGED };

mtype phase = IDLE;
byte owner;    /* the robust mutex */
bool WAITERS;
byte current;  /* `changes`, as the set of processes that have seen its present count */
bool SLEEPERS;
byte claim;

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

hidden byte broke_Told, broke_NoFalseAlarm, broke_NoNapNeeded, broke_NeverStuck;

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

/* engine.rs */

#define is_mine(claimed)  (claimed == 0 || claimed == TICKET)
#define MUST_STOP         (closed || TIMEOUTS)

inline end_lease() {
#ifdef ENDLESS_LEASE
    word = 0
#else
    if
    :: atomic { claim == word -> claim = 0; word = 0 }; on_claim = 0
    :: atomic { claim != word -> word = 0 }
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
    :: atomic { !owner -> owner = ME }
    :: owner || claim ->
        do
        :: atomic { !owner -> owner = ME }; break
        :: MUST_STOP -> break
        :: atomic { !closed && CLAIMS && (claim == 0 || claim > TICKET) -> claim = TICKET }
        :: !closed && is_mine(claim) -> mutex_sleep()
        :: atomic { !closed && !is_mine(claim) -> word = claim }; defer()
        od;
        pass_wake_on();
        if :: atomic { claim == TICKET -> claim = 0 }; on_claim = 0 :: else fi
    fi
}

inline leave_changed() {
    atomic { current = 0; rouse = SLEEPERS; SLEEPERS = false };
    atomic { phase = (phase == IN_BODY -> IDLE : phase); remove(admitted, ME) };
    unlock();
    atomic { on_changes = (rouse -> 0 : on_changes); rouse = false }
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
        :: has(confirmed, ME) -> run_body(); leave_changed(); break
        :: atomic { has(refuted, ME) -> add(current, ME) }; unlock()
        fi;
        do
        :: atomic { NEWS -> remove(current, ME) }; break
        :: MUST_STOP -> goto over
        :: !NEWS && !closed -> wait_for_change()
        od
    od;
over:
    atomic { forget(ME); remove(current, ME); naps = 0 }
}

/* The kernel frees a dead owner's mutex, and wakes one of its sleepers. */
inline die() {
    word = 0; rouse = false;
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
    bool rouse;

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
