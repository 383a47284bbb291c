/*
 * The `relay` engine (src/engines/relay), for threads that write.
 *
 * A compare-and-swap loop on the state word is one step. Taking the queue's lock is joined to the
 * step after it, and dropping it to the step before. Each waiter is a group. Policy is left to chance,
 * so every policy is covered: the order of the queue, who delegates, for whom the region is kept, and
 * when a grace or a search is spent.
 *
 * With -DHOGS the policy is that of overtaking.rs, with a grace of one entry and searches that are
 * never spent. Two races are then taken to be won in the end: that for the queue's lock, and that of a
 * newcomer which has seen the region free under that lock.
 *
 * Faults:  -DIGNORE_UNTESTED  a leaver releases though a waiter came during its round
 *          -DFORGET_STALE     a leaver does not tell the heir that a round is due
 *          -DSECOND_HEIR      a leaver does a round though there is an heir
 *          -DIGNORE_VERDICT   a waiter times out though it has been chosen
 *          -DIGNORE_PIN       a waiter leaves while its guard is being tested
 *          -DFORGET_CLOSE     a close that comes during a test is not carried out after it
 *          -DNEVER_TEST       a leaver may pick an untested heir even in its first round
 *          -DFORGET_LOSS      a waiter that was woken and found its guard false has not lost
 *          -DNO_RESERVING     the region is not kept for an heir that has lost
 *          -DENDLESS_GRACE    any number of entries may overtake an heir
 *          -DFIRST_FOUND      a fair region wakes the first eligible waiter that it finds
 *          -DBARGE            a fair region is kept only for a waiter that has lost
 */

#include "common.h"
#include "fairness.h"

/* -DPATIENT is a set of threads that never time out, which keeps a search small. */
#ifndef PATIENT
#define PATIENT 0
#endif
#define MAY_TIME_OUT  (TIMEOUTS && !has(PATIENT, ME))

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

byte lost;    /* the calls that have been woken in vain */
bool wanted;  /* process 0 is waiting for the queue's lock */

/* Ghosts. */
byte nodes; /* those that are alive */
byte heirs;

hidden byte broke_R1, broke_R2, broke_Reservation, broke_NodeAlive;

#define UNDECIDED  (~(leaving | chosen | served | dismissed))

#ifdef HOGS
#define BY_CHANCE  false
#else
#define BY_CHANCE  true
#endif

#define UNLOCKED  (!locked && (!wanted || _pid == 0))

inline lock() {
#ifdef HOGS
    wanted = wanted || _pid == 0;
#endif
    UNLOCKED -> locked = true; wanted = false
}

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
#define MAY_BE_SPENT  (BY_CHANCE && did_round)
#endif

inline begin_round() {
    lock();
    UNTESTED = false;
    due = (stale -> queue : untested)
}

/* Those who have lost are at the front of the ring. A fair region moves its groups about. */
inline next_in_ring() {
    if
    :: BY_CHANCE || FAIR -> pick(node, due)
    :: else -> node = (has(due, lost) -> due & lost : due); node = oldest(node)
    fi
}

inline choose(t, fate) {
    dequeue(t); due = 0;
    if
    :: has(UNDECIDED, t) -> add(fate, t); choice = t
    :: else -> again = true
    fi;
    best = 0
}

inline choose_tested(t) {
    if :: choose(t, chosen) :: choose(t, served) fi
}

#ifdef FIRST_FOUND
#define MAY_HAVE_ELDER  false
#else
#define MAY_HAVE_ELDER  (FAIR && has(queue, elders(node)))
#endif

/* The round goes on among those who are older than the best so far. */
inline note_best() {
    best = node; add(untested, node); due = due & elders(node)
}

inline end_run() {
    pinned = 0;
    if
    :: leave_put_off || close_put_off ->
        if :: leave_put_off -> dequeue(node); wake(node) :: else fi;
#ifndef FORGET_CLOSE
        if :: close_put_off -> dismiss_all() :: else fi;
#endif
        leave_put_off = false; close_put_off = false; due = 0; best = 0; again = true
    :: else ->
        due = due & queue & ~node;
        if
        :: has(confirmed, node) && MAY_HAVE_ELDER -> note_best()
        :: has(confirmed, node) && !MAY_HAVE_ELDER -> choose_tested(node)
        :: else -> remove(untested, node)
        fi
    fi
}

inline end_round() {
    if
    :: best && has(queue & confirmed, best) -> choose_tested(best)
    :: else -> again = again || best; best = 0
    fi;
    if :: !queue -> QUEUED = false :: else fi;
    left_over = choice && queue;
    did_round = BY_CHANCE;
    unlock()
}

inline round() {
    atomic { begin_round() };
    do
    :: atomic { due -> next_in_ring(); pinned = node; unlock() };
        atomic { promise(NodeAlive, has(nodes, node)); test_guard(node) };
        atomic { lock(); end_run(); node = 0 }
    :: atomic {
            due && MAY_BE_SPENT ->
            if :: FAIR -> node = oldest(due) :: else -> pick(node, due) fi;
            choose(node, chosen); node = 0
        }
    :: atomic { !due -> end_round() }; break
    od
}

/* leaver.rs */

inline end_search() {
    HELD = false; STALE = left_over && stale; UNTESTED = UNTESTED || left_over && !stale;
    stale = false; left_over = false; did_round = false
}

#if defined(NO_RESERVING)
#define IS_KEPT  false
#elif defined(BARGE)
#define IS_KEPT  has(lost, choice)
#else
#define IS_KEPT  (FAIR || has(lost, choice))
#endif

inline serve() {
    do
    :: round();
        if
        :: atomic {
                has(served, choice) ->
                wake(owed); owed = choice; choice = 0; left_over = false; stale = true
            };
            atomic { start_in_order(owed) };
            atomic { end_in_order(owed, leaving) }
        :: atomic {
                has(chosen, choice) ->
                WAKING = true; add(heirs, choice);
                if :: RESERVED = IS_KEPT :: BY_CHANCE -> RESERVED = true fi;
                end_search()
            };
            break
        :: atomic { again -> again = false }
#ifdef IGNORE_UNTESTED
        :: atomic { !choice && !again -> end_search() }; break
#else
        :: atomic { !choice && !again && UNTESTED -> stale = false }
        :: atomic { !choice && !again && !UNTESTED -> end_search() }; break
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
#ifndef ENDLESS_GRACE
            if :: RESERVED = true :: BY_CHANCE fi;
#endif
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

/* entering.rs, duty.rs and place.rs */

#define KEPT_OUT  (HELD || RESERVED && !heir)

inline end_duty() {
    if
    :: heir -> promise(R2, heirs == ME); WAKING = false; RESERVED = false; heirs = 0; heir = false
    :: else
    fi
}

inline take() {
    !KEPT_OUT -> HELD = true; end_duty()
}

/* The holder may have left since the call looked. If nobody else is bound to do the round, it does. */
inline call_for_round() {
    UNTESTED = true; end_duty(); unlock();
    if :: !HELD && !WAKING -> HELD = true; goto step_back :: else -> goto wait fi
}

inline push() {
    QUEUED = true; add(queue, ME); add(nodes, ME);
    if :: FAIR || !BY_CHANCE -> note_age() :: else fi
}

inline give_up() {
    stop = false; remove(entitled, ME); forget_age(ME)
}

inline finish(success) {
    end_call(success); remove(lost, ME); remove(entitled, ME); forget_age(ME); changed = false;
    goto idle
}

/* Whether the call must stop is asked under the lock, so a closer finds it or has been seen. */
inline lock_and_ask() {
    lock();
    if :: stop = closed :: MAY_TIME_OUT -> stop = true fi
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
    bool heir, stop, changed;                /* as a caller */
    bool stale, again, left_over, did_round; /* as a leaver */
    byte due, node, best, choice;
    byte owed;                               /* the waiter that was served last, and still sleeps */

idle:
progress:
    if :: begin_call() :: atomic { !has(permits, ME) -> goto retired } fi;

compete:
    if
    :: atomic { take() }
    :: atomic { KEPT_OUT }; atomic { lock_and_ask() };
        if
        :: atomic { stop && !heir -> give_up(); unlock(); goto wait }
        :: atomic {
                (heir || !stop) && !KEPT_OUT ->
                stop = false; unlock();
                if :: BY_CHANCE || heir -> goto compete :: else -> take() fi
            }
        :: atomic { (heir || !stop) && KEPT_OUT };
            atomic { if :: stop -> give_up() :: else -> push(); add(untested, ME) fi };
            atomic { call_for_round() }
        fi
    fi;

    atomic { if :: !closed -> test_guard(ME) :: else -> goto step_back fi };
    if
    :: atomic { has(confirmed, ME) -> changed = true; start_in_order(ME) };
        atomic { end_in_order(ME, leaving) }
    :: atomic { has(refuted, ME) -> lock_and_ask() };
        atomic {
#ifdef FORGET_LOSS
            remove(lost, ME);
#endif
            if :: stop -> give_up() :: else -> push() fi;
            unlock()
        }
    fi;
step_back:
    leave();

wait:
    if
    :: atomic { !has(nodes, ME) -> finish(changed) }
    :: atomic { MAY_TIME_OUT && has(nodes & UNDECIDED, ME) -> add(leaving, ME); remove(entitled, ME) };
        atomic { withdraw() }
#ifdef IGNORE_VERDICT
    :: atomic { MAY_TIME_OUT && has(served, ME) -> finish(false) }
#endif
    :: has(nodes, ME)
    fi;
    atomic {
        has(raised, ME) ->
        if
        :: has(chosen, ME) -> drop_node(); heir = true; add(lost, (BY_CHANCE -> 0 : ME)); goto compete
        :: has(served, ME) -> drop_node(); finish(true)
        :: else -> drop_node(); finish(false)
        fi
    };
retired:
}

#ifndef HOGS
active proctype closer() {
    if
    :: CLOSE -> closed = true;
        atomic { !locked -> if :: pinned -> close_put_off = true :: else -> dismiss_all() fi }
    :: true
    fi
}

active proctype observer() {
    do
    :: always(R1, HELD || WAKING || locked || within(queue, refuted))
    :: always(R2, size(heirs) == WAKING)
    :: always(Reservation, !RESERVED || WAKING && !HELD)
    :: always(NodeAlive, within(queue | pinned, nodes))
    :: timeout -> progress: standstill(!HELD && !WAKING && !locked)
    od
}
#endif
