/*
 * The `relay` engine (src/engines/relay), for threads that write.
 *
 * A compare-and-swap loop on the state word is one step. Taking the queue's lock is joined to the
 * step after it, and dropping it to the step before. Policy is left to chance, so every policy is
 * covered: the order of the queue, who delegates, and when a grace or a search is spent.
 *
 * Faults:  -DIGNORE_UNTESTED  a leaver releases though a waiter came during its round
 *          -DFORGET_STALE     a leaver does not tell the heir that a round is due
 *          -DSECOND_HEIR      a leaver does a round though there is an heir
 *          -DIGNORE_VERDICT   a waiter times out though it has been chosen
 *          -DIGNORE_PIN       a waiter leaves while its guard is being tested
 *          -DFORGET_CLOSE     a close that comes during a test is not carried out after it
 *          -DNEVER_TEST       a leaver may pick an untested heir even in its first round
 */

#include "common.h"

/* The state word. */
bool HELD, QUEUED, WAKING, RESERVED, UNTESTED, STALE;

/* The queue, and what its lock protects. */
bool locked;
byte queue;
byte untested;      /* the arrivals whose guards are not known to be false */
byte pinned;        /* the waiter whose guard is being tested */
bool leave_put_off; /* it wants to leave */
bool close_put_off;

/* The waiters' nodes: each one's semaphore, and its fate. */
byte raised;
byte leaving, chosen, served, dismissed;

/* Ghosts. */
byte nodes; /* those that are alive */
byte heirs;

hidden byte broke_R1, broke_R2, broke_Reservation, broke_NodeAlive;

#define UNDECIDED  (~(leaving | chosen | served | dismissed))

inline lock()   { !locked -> locked = true }
inline unlock() { locked = false }

inline wake(t) {
    promise(NodeAlive, within(t, nodes & ~raised));
    add(raised, t)
}

inline dequeue(t) {
    remove(untested, t); remove(queue, t)
}

inline dismiss_all() {
    wake(queue & UNDECIDED);
    add(dismissed, queue & UNDECIDED);
    dequeue(queue)
}

/* round.rs. It ends with a waiter in `choice`, or with `again`, or else it was quiet. */

#ifdef NEVER_TEST
#define MAY_BE_SPENT  true
#else
#define MAY_BE_SPENT  did_round
#endif

inline begin_round() {
    lock();
    if
    :: stale -> due = queue; untested = 0; UNTESTED = false
    :: !stale && untested -> pick(due, untested); again = true
    :: else -> UNTESTED = false
    fi
}

inline choose(fate) {
    dequeue(node); due = 0;
    if
    :: has(UNDECIDED, node) -> add(fate, node); choice = node; again = false
    :: else -> again = true
    fi
}

inline end_run() {
    pinned = 0;
    if
    :: leave_put_off || close_put_off ->
        if :: leave_put_off -> dequeue(node); wake(node) :: else fi;
#ifndef FORGET_CLOSE
        if :: close_put_off -> dismiss_all() :: else fi;
#endif
        leave_put_off = false; close_put_off = false; due = 0; again = true
    :: else ->
        if
        :: has(confirmed, node) -> if :: choose(chosen) :: choose(served) fi
        :: else -> remove(untested, node); due = due & queue & ~node
        fi
    fi
}

inline round() {
    atomic { begin_round() };
    do
    :: atomic { due -> pick(node, due); pinned = node; unlock() };
        atomic { promise(NodeAlive, has(nodes, node)); test(node) };
        atomic { lock(); end_run(); node = 0 }
    :: atomic { due && MAY_BE_SPENT -> pick(node, due); choose(chosen); node = 0 }
    :: atomic {
            !due ->
            if :: !queue -> QUEUED = false; UNTESTED = false :: else fi;
            did_round = true;
            unlock()
        };
        break
    od
}

/* leaver.rs */

inline end_search() {
    HELD = false; STALE = stale;
    stale = false; did_round = false
}

inline serve() {
    do
    :: round();
        if
        :: atomic { has(served, choice) -> wake(owed); owed = choice; choice = 0; stale = true };
            body(owed)
        :: atomic {
                has(chosen, choice) ->
                WAKING = true; add(heirs, choice);
                if :: RESERVED = true :: true fi;
                end_search()
            };
            break
        :: atomic { again -> again = false }
#ifdef IGNORE_UNTESTED
        :: atomic { !choice && !again -> stale = false; end_search() }; break
#else
        :: atomic { !choice && !again && UNTESTED -> stale = false }
        :: atomic { !choice && !again && !UNTESTED -> stale = false; end_search() }; break
#endif
        fi
    od;
    atomic { wake(choice); choice = 0 };
    atomic { wake(owed); owed = 0 }
}

#define NOW_STALE  (STALE || changed && QUEUED)

inline leave() {
    if
    :: atomic {
            WAKING ->
#ifndef FORGET_STALE
            STALE = NOW_STALE;
#endif
            if :: RESERVED = true :: true fi;
            HELD = false
        }
    :: atomic { !WAKING && !NOW_STALE && !UNTESTED -> HELD = false }
#ifdef SECOND_HEIR
    :: atomic { NOW_STALE || UNTESTED -> stale = NOW_STALE }; serve()
#else
    :: atomic { !WAKING && (NOW_STALE || UNTESTED) -> stale = NOW_STALE }; serve()
#endif
    fi
}

/* waiting.rs */

#define KEPT_OUT  (HELD || RESERVED && !heir)

inline end_duty() {
    if
    :: heir -> promise(R2, heirs == ME); WAKING = false; heirs = 0; heir = false
    :: else
    fi
}

inline take() {
    !KEPT_OUT -> HELD = true; RESERVED = false; end_duty()
}

inline request_round() {
    KEPT_OUT -> QUEUED = true; UNTESTED = true; end_duty()
}

inline push() {
    QUEUED = true; add(queue, ME); add(nodes, ME)
}

inline push_untested() {
    push(); add(untested, ME)
}

/* Whether the call must stop is asked under the lock, so a closer finds it or has been seen. */
inline lock_and_ask() {
    lock();
    if :: stop = closed :: TIMEOUTS -> stop = true fi
}

inline withdraw() {
    !locked ->
    if
#ifndef IGNORE_PIN
    :: pinned == ME -> leave_put_off = true
#endif
    :: else -> dequeue(ME); add(raised, ME) /* it has no wake-up to wait for */
    fi
}

inline drop_node() {
    remove(nodes, ME); remove(raised, ME);
    remove(leaving, ME); remove(chosen, ME); remove(served, ME); remove(dismissed, ME)
}

active [N] proctype thread() {
    bool heir, stop, changed;        /* as a caller */
    bool stale, again, did_round;    /* as a leaver */
    byte due, node, choice;
    byte owed;                       /* the waiter that was served last, and still sleeps */

idle:
progress:
    if :: begin_call() :: goto retired fi;

compete:
    if
    :: atomic { take() }
    :: atomic { KEPT_OUT }; atomic { lock_and_ask() };
        if
        :: atomic { stop && !heir -> stop = false; unlock(); goto failed }
        :: atomic { (heir || !stop) && !KEPT_OUT -> stop = false; unlock(); goto compete }
        :: atomic { stop && heir && KEPT_OUT -> request_round(); stop = false; unlock(); goto failed }
        :: atomic { !stop && KEPT_OUT -> request_round(); push_untested(); unlock(); goto wait }
        fi
    fi;

    atomic { if :: !closed -> test(ME) :: else -> goto step_back fi };
    if
    :: atomic { has(confirmed, ME) -> changed = true; start_body(ME) }; end_body(ME)
    :: atomic { has(refuted, ME) && !locked -> lock_and_ask() };
        atomic { if :: !stop -> push() :: else -> stop = false fi; unlock() }
    fi;
step_back:
    leave();

wait:
    if
    :: atomic { !has(nodes, ME) -> end_call(changed); changed = false; goto idle }
    :: atomic { TIMEOUTS && has(nodes & UNDECIDED, ME) -> add(leaving, ME) };
        atomic { withdraw() }
#ifdef IGNORE_VERDICT
    :: TIMEOUTS && has(served, ME) -> goto failed
#endif
    :: has(nodes, ME)
    fi;
    atomic {
        has(raised, ME) ->
        if
        :: has(chosen, ME) -> drop_node(); heir = true; goto compete
        :: has(served, ME) -> drop_node(); end_call(true); goto idle
        :: else -> drop_node(); end_call(false); goto idle
        fi
    };

failed:
    end_call(false);
    goto idle;
retired:
}

active proctype closer() {
    if
    :: CLOSE -> closed = true;
        atomic { !locked -> if :: pinned -> close_put_off = true :: else -> dismiss_all() fi }
    :: true
    fi
}

active proctype observer() {
    do
    :: always(R1, HELD || WAKING || within(queue, refuted))
    :: always(R2, size(heirs) == WAKING)
    :: always(Reservation, !RESERVED || WAKING && !HELD)
    :: always(NodeAlive, within(queue | pinned, nodes))
    :: timeout -> progress: standstill(!HELD && !WAKING && !locked)
    od
}
