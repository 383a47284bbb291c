/*
 * Tasks that take turns on the `relay` engine (src/engines/relay/task.rs), keeping R7.
 *
 * The first two tasks have one executor, and the others another, which may stop for good. A task may
 * be dropped whenever it is pending. Steps are joined as in relay.pml, and each task is a group.
 *
 * Faults:  -DKEEP_TURN    a task that is dropped does not pass its turn on
 *          -DFORGET_TURN  a round does not learn that a turn has ended
 *          -DHIDE_WAITERS a round clears QUEUED though a turn ended while it ran
 *          -DSECOND_TURN  a round wakes a task though its executor's turn is out
 */

#include "common.h"

bool HELD, QUEUED, UNTESTED;

bool locked;
byte queue, arrivals, untested, pinned;
byte turns; /* the tasks that have been woken with a turn */
bool turn_ended;

bool stopped; /* the second executor */

hidden byte broke_R7;

#define FIRST    3
#define SECOND   12
#define COVERED  ((has(turns, FIRST) -> FIRST : 0) | (has(turns, SECOND) -> SECOND : 0))
#define RUNS     (has(FIRST, ME) || !stopped)

inline lock()   { !locked -> locked = true }
inline unlock() { locked = false }

inline dequeue(t) {
    remove(queue, t); remove(arrivals, t); remove(untested, t)
}

inline begin_round() {
    lock();
#ifndef FORGET_TURN
    stale = stale || turn_ended;
#endif
    turn_ended = false;
    if
    :: stale -> due = queue; arrivals = 0; untested = 0; UNTESTED = false; all_have_turns = true
    :: !stale && untested -> pick(due, untested); again = true
    :: else -> UNTESTED = false
    fi
}

#ifdef HIDE_WAITERS
#define UNCHANGED  true
#else
#define UNCHANGED  (!turn_ended && !arrivals)
#endif

#ifdef SECOND_TURN
#define SKIPPED  0
#else
#define SKIPPED  COVERED
#endif

inline round() {
    atomic { begin_round() };
    do
    :: atomic { has(due, SKIPPED) -> pick(node, due & SKIPPED); remove(due, node); remove(untested, node); node = 0 }
    :: atomic { due & ~SKIPPED -> pick(node, due & ~SKIPPED); remove(due, node); pinned = node; unlock() };
        test(node);
        atomic {
            lock();
            if
            :: has(confirmed, node) -> promise(R7, !has(COVERED, node)); dequeue(node); add(turns, node)
            :: else -> remove(untested, node); all_have_turns = false
            fi;
            pinned = 0; node = 0; due = due & queue
        }
    :: atomic {
            !due ->
            if
            :: !queue && !turns -> QUEUED = false; UNTESTED = false
            :: (queue || turns) && all_have_turns && UNCHANGED -> QUEUED = false
            :: else
            fi;
            all_have_turns = false; stale = false;
            unlock()
        };
        break
    od
}

inline leave() {
    if
    :: atomic { !(changed && QUEUED) && !UNTESTED -> HELD = false }
    :: atomic { changed && QUEUED || UNTESTED -> stale = changed && QUEUED };
        do
        :: round();
            if
            :: atomic { again || UNTESTED -> again = false }
            :: atomic { !again && !UNTESTED -> HELD = false }; break
            fi
        od
    fi
}

inline end_turn() {
    remove(turns, ME);
    if :: queue || turns -> turn_ended = true; QUEUED = true; UNTESTED = true :: else fi
}

inline push() {
    QUEUED = true; add(queue, ME); add(arrivals, ME)
}

active [N] proctype task() {
    bool changed, stale, again, all_have_turns;
    byte due, node;

idle:
    if :: RUNS -> begin_call() :: goto retired fi;

poll:
    if
    :: atomic { !HELD -> HELD = true }
    /* It is kept out, by a holder or for an overdue task's sake. */
    :: atomic { !locked && has(COVERED, ME) -> push(); add(untested, ME); goto pending }
    :: atomic { !locked && HELD && !has(COVERED, ME) -> UNTESTED = true; push(); add(untested, ME); goto pending }
    fi;
    test(ME);
    if
    :: atomic { has(confirmed, ME) -> changed = true; start_body(ME) }; end_body(ME)
    :: atomic { has(refuted, ME) && !locked -> push() }
    fi;

let_go:
    leave();
    if
    :: atomic { has(queue | turns, ME) }
    :: else -> atomic { end_call(changed); changed = false; goto idle }
    fi;

pending:
    if
    :: true -> atomic { RUNS && has(turns, ME) && !locked -> end_turn(); goto poll }
    :: atomic { TIMEOUTS && RUNS && has(queue, ME) && !locked && pinned != ME -> dequeue(ME) }
    :: atomic { TIMEOUTS && RUNS && has(turns, ME) && !locked -> end_turn() }
    fi;
#ifndef KEEP_TURN
    atomic { if :: !HELD && UNTESTED -> HELD = true; goto let_go :: else fi };
#endif
    end_call(false);
    goto idle;
retired:
}

active proctype stopper() {
    if :: stopped = true :: true fi
}

active proctype observer() {
    do
    :: timeout ->
        promise(NoDeadlock, !HELD && !locked);
        promise(NoIdleDelay, within(calling & (stopped -> FIRST : FIRST | SECOND), refuted))
    od
}
