/*
 * Tasks and threads on the `relay` engine: turns, claims and their leases (src/engines/relay/claims.rs),
 * and the watchdog of plain futures (src/raw/drivers/watchdog.rs). It keeps R1, R3, R7 and R8.
 *
 * relay.pml covers the races within a round. Here a round is one step, and so is whatever else is done
 * under the queue's lock. A task that goes back in line gives up its old node in the same step. Each
 * waiter is a group. There is no clock: a waiter that is late says so itself, and that sets off the
 * timers of those who watch it.
 *
 * These are sets of processes. One that is in none of the first three is a task with a loop of its own.
 *          -DTHREADS  threads
 *          -DLOOP     the tasks of one event loop
 *          -DFUTURES  plain futures
 *          -DSLOW     tasks that may outstay a lease, until a lapse has made it longer
 *          -DSTALLS   tasks that may never be polled again, whenever they are pending without a permit
 * With -DTIMEOUTS a task may be dropped whenever it is pending.
 *
 * Faults:  -DKEEP_TURN      a task that is dropped does not pass its turn or its claim on
 *          -DFORGET_RETEST  a round does not learn that a turn or a claim has ended
 *          -DSECOND_TURN    an executor is given a turn for each eligible task
 *          -DFORGET_LOSS    a task that was woken in vain has not lost
 *          -DFIXED_LEASE    a lease is no longer after a lapse
 *          -DENDLESS_LEASE  a claim never lapses
 *          -DNO_WATCH       a round does not tell those whom a claim holds back to watch it
 *          -DNO_WATCHDOG    nobody notices a future that is not polled
 *          -DKEEP_STALLS    only a future ends the turn of a stalled future
 *          -DBARGE          a fair region is kept only for a waiter that has lost
 */

#include "common.h"
#include "fairness.h"

#ifndef THREADS
#define THREADS 0
#endif
#ifndef LOOP
#define LOOP 0
#endif
#ifndef FUTURES
#define FUTURES 0
#endif
#ifndef SLOW
#define SLOW 0
#endif
#ifndef STALLS
#define STALLS 0
#endif

/* The state word. QUEUED, CLAIMED and TURN_OUT say that a set below is not empty. */
bool HELD, WAKING, RESERVED, UNTESTED, STALE;

/* The queue. */
byte queue, untested;
byte turns, late, claims; /* `late` are the turns that were claims */
byte covered;             /* the turns that stand for every body so far */
byte covered_next;        /* and for the next one too */
byte watching;
bool must_retest;

/* The calls. */
byte invited, heirs;      /* their verdicts. One that is out of the queue with neither was dismissed. */
byte lost, has_lapsed;
byte unsent, signalled;   /* wake-ups wait until the region has been given up */

/* Time. */
byte expired;             /* woken longer ago than its lease */
byte overdue;             /* woken longer ago than STALL */
byte timers[3];           /* for each turn or claim, who has a timer for the end of its lease */
byte stalled;

/* The watchdog. */
byte unanswered;
bool has_moved;

byte given; /* a ghost: the executors that have had a turn since the last body, and still have one out */

hidden byte broke_R7;

byte node, other, due; /* scratch, and 0 between steps */

#define executor(t)      (has(LOOP, t) -> LOOP : (has(FUTURES, t) -> FUTURES : (t) & ~THREADS))
#define claim_before(t)  (has(claims, elders(t)) -> oldest(claims) : 0)

inline send(set) {
    add(signalled, set);
    has_moved = has_moved || has(FUTURES & ~unanswered, set);
    add(unanswered, (set) & FUTURES)
}

inline answer() {
    remove(signalled, ME);
    has_moved = has_moved || has(unanswered, ME);
    remove(unanswered, ME)
}

inline cancel_timer() {
    remove(timers[0], ME); remove(timers[1], ME); remove(timers[2], ME)
}

/* A timer for a turn or a claim that is gone still goes off. */
inline set_off_timers(t) {
    add(signalled, timers[at(t)]); timers[at(t)] = 0
}

inline unfile(t) {
    remove(queue, t); remove(untested, t); remove(turns, t); remove(late, t); remove(claims, t);
    remove(covered, t); remove(covered_next, t); remove(watching, t);
    remove(expired, t); remove(overdue, t);
    set_off_timers(t);
    if :: !has(turns, executor(t)) -> remove(given, executor(t)) :: else fi
}

/* claims.rs */

inline next_look() {
    cancel_timer();
    node = claim_before(ME);
    if
    :: node && !has(executor(ME), node) -> add(watching, ME)
    :: else ->
        remove(watching, ME);
        other = turns & FUTURES;
        node = (has(FUTURES, ME) -> (node -> node : oldest(other)) & overdue : 0)
    fi;
    if
    :: has(expired, node) -> add(signalled, ME)
    :: else -> add(timers[at(node)], (node -> ME : 0))
    fi;
    node = 0; other = 0
}

#ifdef ENDLESS_LEASE
#define LAPSED_CLAIM  0
#else
#define LAPSED_CLAIM  (oldest(claims) & expired)
#endif

#ifdef KEEP_STALLS
#define ENDS_STALLS  has(FUTURES, ME)
#else
#define ENDS_STALLS  true
#endif
#define STALLED_TURN  (ENDS_STALLS -> oldest(turns & FUTURES) & expired & overdue : 0)

inline end_lapsed(is_sleeper) {
    do
    :: LAPSED_CLAIM -> node = LAPSED_CLAIM; remove(claims, node); add(turns, node); add(late, node);
#ifndef FIXED_LEASE
        add(has_lapsed, node)
#endif
    :: else -> break
    od;
    if
    :: STALLED_TURN ->
        do :: STALLED_TURN -> node = STALLED_TURN; unfile(node) :: else -> break od;
        other = (is_sleeper && has(FUTURES, ME) -> queue & FUTURES : 0);
        remove(queue, other); remove(untested, other); remove(watching, other); send(other)
    :: else
    fi;
    node = 0; other = 0
}

/* duty.rs */

inline call_for_round() {
    UNTESTED = true;
    if :: !HELD && !WAKING -> HELD = true; holds = true :: else fi
}

inline retest() {
    if
    :: queue | turns | claims ->
#ifndef FORGET_RETEST
        must_retest = true;
#endif
        call_for_round()
    :: else
    fi
}

/* place.rs. It says in `was_relied_on` whether a round is due. */
inline take_out() {
    other = turns & executor(ME) & ~ME;
    if
    :: has(claims | late, ME) -> was_relied_on = true
    :: has(turns & ~late, ME) && !other -> was_relied_on = true
    :: has(turns & ~late, ME) && other -> other = oldest(other); add(covered, other); add(covered_next, other)
    :: else -> was_relied_on = has(watching, ME) && claims
    fi;
    unfile(ME); remove(invited, ME); other = 0
}

inline pass_on() {
    if :: was_relied_on -> was_relied_on = false; retest() :: else fi
}

/* round.rs */

#ifdef SECOND_TURN
#define NO_TURN_DUE  false
#else
#define NO_TURN_DUE  (has(late, other) || has(covered, oldest(other)))
#endif

#ifdef BARGE
#define IS_KEPT  has(lost, node)
#else
#define IS_KEPT  (FAIR || has(lost, node))
#endif

inline wake() {
    remove(queue, node); remove(untested, node); add(unsent, node);
    if
    :: has(THREADS, node) ->
        heirs = node; WAKING = true; RESERVED = IS_KEPT; due = 0;
        STALE = queue && stale; UNTESTED = queue && !stale
    :: !has(THREADS, node) && IS_KEPT ->
        add(invited, node); add(claims, node); stale = true; due = queue
    :: else ->
        promise(R7, !has(given, node)); add(given, executor(node));
        add(invited, node); add(turns, node); add(other, node);
        other = oldest(other); add(covered, other); remove(covered_next, other)
    fi
}

inline round() {
    UNTESTED = false; stale = stale || must_retest; must_retest = false; STALE = false;
    due = (stale -> queue : untested);
    do
    :: due ->
        node = (!FAIR && has(due, lost) -> due & lost : due); node = oldest(node); remove(due, node);
        other = turns & executor(node);
        if
        :: NO_TURN_DUE || has(executor(node), claim_before(node))
        :: else ->
            test_guard(node);
            if
            :: has(refuted, node) -> remove(untested, node)
            :: has(confirmed, node) && has(claims, elders(node)) ->
                add(untested, node);
#ifndef NO_WATCH
                add(unsent, node & ~watching); add(watching, node)
#endif
            :: else -> wake()
            fi
        fi
    :: else -> break
    od;
    stale = false; node = 0; other = 0
}

/* leaver.rs */

inline release() {
    HELD = false; holds = false; send(unsent); unsent = 0
}

inline leave() {
    do
    :: atomic { !holds -> break }
    :: atomic { holds && WAKING -> if :: RESERVED = true :: true fi; release(); break }
    :: atomic { holds && !WAKING && !STALE && !UNTESTED -> release(); break }
    :: atomic {
            holds && !WAKING && (STALE || UNTESTED) ->
            stale = STALE; round();
            if :: WAKING -> release(); break :: else fi
        }
    od
}

/* entering.rs */

#define ALIKE      (late | (has(permits, ME) -> permits : ~permits))
#define HAS_TURN   (!has(invited, ME) && has(turns & executor(ME) & ALIKE, elders(ME)))
#define HELD_BACK  (!has(heirs, ME) && (has(claims, elders(ME)) || HAS_TURN))
#define HAS_ROOM   (!HELD && (!RESERVED || has(heirs, ME)))

inline end_duty() {
    if :: has(heirs, ME) -> heirs = 0; WAKING = false; RESERVED = false :: else fi
}

inline join() {
    take_out();
#ifdef FORGET_LOSS
    remove(lost, ME & ~THREADS);
#endif
    note_age(); add(queue, ME); add(untested, (holds -> 0 : ME)); next_look(); is_pending = true
}

inline finish(success) {
    end_call(success); forget_age(ME); answer(); cancel_timer();
    remove(lost, ME); remove(has_lapsed, ME); remove(entitled, ME); remove(unsent, ME);
    may_be_dropped = false
}

#define IS_WOKEN  has(turns | claims, ME)

/* A timer can show a call its verdict before the leaver has gone. It does not win that race for ever. */
#ifdef HOGS
#define IS_POLLED  has(signalled & ~unsent, ME)
#else
#define IS_POLLED  has(signalled, ME)
#endif

active [N] proctype caller() {
    bool holds, stale, was_relied_on, is_pending, may_be_dropped;

idle:
    atomic {
        if
        :: begin_call()
        :: TIMEOUTS && !has(THREADS, ME) -> begin_call(); may_be_dropped = true
        :: !has(permits, ME) -> goto retired
        fi
    };

poll:
    atomic {
        if
        :: HELD_BACK && (LAPSED_CLAIM || STALLED_TURN) -> end_lapsed(false); retest(); goto let_go
        :: HELD_BACK && !(LAPSED_CLAIM || STALLED_TURN) -> join(); pass_on(); goto let_go
        :: !HELD_BACK && !HAS_ROOM -> end_duty(); join(); call_for_round(); pass_on(); goto let_go
        :: else -> HELD = true; holds = true; end_duty()
        fi
    };
    atomic {
        test_guard(ME);
        if
        :: has(refuted, ME) -> join(); pass_on(); goto let_go
        :: else -> take_out(); pass_on(); start_in_order(ME)
        fi
    };
    atomic {
        end_in_order(ME, (SLOW | STALLS -> 7 : 0)); /* a lapse forfeits the order */
        covered = covered_next; covered_next = 0; given = 0; STALE = STALE || queue
    };

let_go:
    leave();
    atomic {
        if
        :: !has(calling, ME) -> goto idle
        :: has(ran, ME) -> finish(true); goto idle
        :: else -> if :: is_pending :: else -> goto poll fi
        fi
    };

pending:
    if
    :: atomic {
            IS_POLLED ->
            answer();
            if
            :: !has(queue, ME) ->
                add(lost, (invited | heirs) & ME); cancel_timer(); is_pending = false; goto poll
            :: has(queue, ME) && (LAPSED_CLAIM || STALLED_TURN) ->
                end_lapsed(true); next_look(); retest(); goto let_go
            :: else -> next_look(); goto pending
            fi
        }
    :: atomic {
            has(SLOW & claims & ~expired & ~has_lapsed, ME) ->
            add(expired, ME); set_off_timers(ME); goto pending
        }
    :: atomic {
            may_be_dropped ->
            take_out(); finish(false); is_pending = false;
#ifdef KEEP_TURN
            was_relied_on = false;
#endif
            pass_on(); goto let_go
        }
    :: atomic { has(STALLS & ~permits, ME) && has(signalled, ME) -> add(stalled, ME) }
    fi;

    do
    :: atomic { IS_WOKEN && !has(expired, ME) -> add(expired, ME); set_off_timers(ME) }
    :: atomic { IS_WOKEN && has(FUTURES & ~overdue, ME) -> add(overdue, ME) }
    od;
retired:
}

#if FUTURES && !defined(NO_WATCHDOG)
/* A future that is still polled answers within STALL. */
active proctype watchdog() {
    do
    :: atomic { has(unanswered, stalled) && has_moved -> has_moved = false }
    :: atomic {
            unanswered && within(unanswered, stalled) && !has_moved ->
            add(overdue, unanswered & (turns | claims)); unanswered = 0; add(signalled, FUTURES & calling)
        }
    od
}
#endif

#ifndef HOGS
active proctype observer() {
    do
    :: timeout ->
        promise(NoDeadlock, !HELD && !WAKING);
        promise(NoIdleDelay, within(calling & ~stalled, refuted))
    od
}
#endif
