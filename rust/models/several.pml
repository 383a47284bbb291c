/*
 * Calls on two regions (src/raw/several), keeping A1 to A3, C1 and C2.
 *
 * Each call is a single entry, an entry of both regions in either order, or a choice between them. A
 * region is a lock here, since the other models cover how one is passed on. A leaver's round is one step.
 * A guard's answer stands until the next body in a region that it reads.
 *
 * -DALL, -DCHOOSE and -DNEST say which calls there are besides single entries. Only the first two
 * threads choose, which keeps the search small. Only the first enters one region from inside the other,
 * since two that do so can deadlock anyway.
 *
 * Faults:  -DLATE_LISTEN  a call gives up a region before it listens there
 *          -DLATE_RESET   a call resets its alarm after it has given up its regions
 *          -DECHO         a call that has only tested gives up its regions as changed
 *          -DHOLD_ON      a call waits without limit for one region while it holds the other
 *          -DGO_ON        a choice tries its other arm after a true guard
 *          -DKEEP_TURN    a choice does not pass on a turn that it did not use
 */

#include "common.h"

#ifndef ALL
#define ALL false
#endif
#ifndef CHOOSE
#define CHOOSE false
#endif
#ifndef NEST
#define NEST false
#endif

/* For each region. All are sets of threads. */
byte holder[2];
byte listeners[2];
byte line[2];     /* arms that wait for a leaver to find their guard true */
byte turn[2];     /* the arm that has been woken. Leavers pass over the others meanwhile. */
byte arm_true[2], arm_false[2];

byte alarm;

/* Ghosts. `confirmed` and `refuted` are about the guards over both regions. */
byte choosing;
byte stirred; /* the listeners that have seen a body end since their test */

hidden byte broke_A1, broke_A2, broke_C1, broke_C2;

#define HOLDS(r)  (holder[r] == ME)

inline take(r) {
    atomic { !holder[r] -> holder[r] = ME }
}

inline test_arm(r, t) {
    if
    :: !has(arm_false[r], t) -> add(arm_true[r], t)
    :: !has(arm_true[r], t) -> add(arm_false[r], t)
    fi
}

/* Gives the turn to some arm whose guard is true, unless it is out. */
inline round(r) {
    do
    :: !turn[r] && (line[r] & ~arm_false[r]) ->
        pick(node, line[r] & ~arm_false[r]);
        test_arm(r, node);
        if
        :: has(arm_true[r], node) -> remove(line[r], node); turn[r] = node; add(alarm, node)
        :: else
        fi;
        node = 0
    :: else -> break
    od
}

inline leave(r, changed) {
    atomic {
        if
        :: changed -> add(alarm, listeners[r]); listeners[r] = 0
        :: else
        fi;
        round(r);
        holder[r] = 0
    }
}

inline change(r) {
    promise(Exclusion, HOLDS(r));
    confirmed = 0; refuted = 0; arm_true[r] = 0; arm_false[r] = 0;
    add(stirred, listeners[r])
}

#ifdef ECHO
#define TESTED  true
#else
#define TESTED  false
#endif

#ifdef HOLD_ON
#define PATIENCE_ENDS  false
#else
#define PATIENCE_ENDS  true
#endif

inline listen_and_leave(r) {
#ifdef LATE_LISTEN
    leave(r, TESTED); add(listeners[r], ME)
#else
    add(listeners[r], ME); leave(r, TESTED)
#endif
}

/* If the region is held, its holder's round will find that the turn has ended. */
inline withdraw(r) {
    atomic {
        remove(line[r], ME); remove(arm_true[r], ME); remove(arm_false[r], ME);
        if
        :: turn[r] == ME ->
            turn[r] = 0;
#ifndef KEEP_TURN
            if :: !holder[r] -> round(r) :: else fi
#endif
        :: else
        fi
    }
}

/* It does nothing if the arm still stands in line. */
inline try_arm(r) {
    if
    :: atomic { has(line[r], ME) }
    :: atomic { !has(line[r], ME) && holder[r] -> remove(turn[r], ME); add(line[r], ME) }
    :: atomic { !has(line[r], ME) && !holder[r] -> remove(turn[r], ME); holder[r] = ME; test_arm(r, ME) };
        if
        :: atomic { has(arm_false[r], ME) -> add(line[r], ME) }; leave(r, false)
#ifdef GO_ON
        :: has(arm_true[r], ME) && r == first
#endif
        :: atomic { has(arm_true[r], ME) -> first = r; goto chosen }
        fi
    fi
}

#define second  (1 - first)

active [N] proctype thread() {
    bit first;
    byte node;

idle:
    atomic {
        first = 0;
        if :: first = 1 :: true fi;
        if
        :: begin_call(); goto single
        :: ALL -> begin_call(); goto gather
        :: CHOOSE && _pid < 2 -> begin_call(); add(choosing, ME); goto look
        :: first = 0; goto retired
        fi
    };

single:
    take(first);
    if
    :: NEST && _pid == 0 -> take(second); atomic { change(second); leave(second, true) }
    :: true
    fi;
    atomic { change(first); leave(first, true); goto done };

gather:
    if
    :: take(first)
    :: TIMEOUTS && holder[first] -> goto done
    fi;
    if
    :: take(second)
    :: PATIENCE_ENDS && holder[second] -> atomic { leave(first, false); first = second; goto gather }
    fi;
    test(ME);
    if
    :: atomic { has(confirmed, ME) -> change(0); change(1) };
        leave(first, true);
        atomic { leave(second, true); goto done }
    :: has(refuted, ME)
    fi;
#ifndef LATE_RESET
    remove(alarm, ME);
#endif
    listen_and_leave(first);
    listen_and_leave(second);
#ifdef LATE_RESET
    remove(alarm, ME);
#endif
    if
    :: atomic { has(alarm, ME) -> promise(A2, has(stirred, ME)) }
    :: TIMEOUTS
    fi;
    atomic {
        remove(listeners[0], ME); remove(listeners[1], ME); remove(stirred, ME);
        if :: has(alarm, ME) -> goto gather :: else -> goto done fi
    };

look:
    remove(alarm, ME);
    try_arm(first);
    try_arm(second);
    if
    :: has(alarm, ME) -> goto look
    :: TIMEOUTS -> withdraw(first); withdraw(second); goto done
    fi;

chosen:
    withdraw(second);
    atomic {
        promise(C1, HOLDS(first) && !HOLDS(second));
        promise(Truth, has(arm_true[first], ME));
        promise(C2, !has(line[0] | line[1] | turn[0] | turn[1], ME));
        change(first);
        leave(first, true)
    };

done:
    atomic { forget(ME); remove(choosing, ME); remove(alarm, ME); first = 0; goto idle };
retired:
}

active proctype observer() {
    do
    :: timeout ->
        promise(NoDeadlock, !holder[0] && !holder[1]);
        promise(A1, within(calling & ~choosing, refuted));
        promise(C2, within(choosing, arm_false[0] & arm_false[1]))
    od
}
