/*
 * Calls on two regions (src/raw/waits), keeping A1 to A4, C1 and C2.
 *
 * Each call is a single entry, an entry of both regions in either order, or a choice between them. The
 * other models cover how one region is passed on. Here it is a lock with claims, which single entries
 * take in order of arrival. A round is one step. A guard's answer stands until the next body in a
 * region that it reads. A call has one age in both lines.
 *
 * A lease is short, and may end at any moment once the region is free for its claim. After a lapse it is
 * long, which stands for doubling it until it outlasts any body. A long lease ends only while the holder
 * of the other region is waiting for this one, since that body outlasts any lease.
 *
 * -DALL, -DCHOOSE and -DNEST are the sets of threads that may make such calls, besides single entries.
 * To nest is to enter region 1 from inside region 0. With -DEITHER_ORDER it is also the reverse, and a
 * thread that goes back and forth between the two can keep `when_all` out for ever.
 * With -DHOGS every guard is true, and thread 0 only calls `when_all`.
 *
 * Faults:  -DLATE_LISTEN    a call gives up a region before it listens there
 *          -DECHO           a call that has only tested gives up its regions as changed
 *          -DENDLESS_LEASE  a claim never lapses
 *          -DIGNORE_AGE     a claim holds back older calls too
 *          -DFORGET_LOSS    a call that was woken in vain has not lost
 *          -DFIXED_LEASE    a lease is no longer after a lapse
 *          -DGO_ON          a choice tries its other arm after a true guard
 *          -DSTAY_IN_LINE   a choice enters while its other arm stands in line
 *          -DKEEP_CLAIM     a choice does not pass on a claim that it did not use
 */

#include "common.h"
#include "fairness.h"

#ifndef ALL
#define ALL 0
#endif
#ifndef CHOOSE
#define CHOOSE 0
#endif
#ifndef NEST
#define NEST 0
#endif
#ifndef EITHER_ORDER
#define EITHER_ORDER false
#endif

/* For each region. All are sets of threads. A call that is in none of the next five has news there. */
byte holder[2];
byte line[2];      /* they wait for the region */
byte arms[2];      /* they wait for a leaver to find their guard true */
byte listeners[2]; /* they wait for a body */
byte parked[2];    /* they listen only for a close */
byte claims[2];

byte ripe[2];       /* the claims whose lease is running */
byte long_lease[2]; /* the claims that have a long one */
byte lapsed[2];     /* the claim has lapsed, and the call has yet to count that */
byte lapses[2];     /* it has counted one */
byte arm_true[2], arm_false[2];

byte singles[2]; /* the single entries that wait */
byte nesting;    /* it holds one region and wants the other */

/* Ghosts. `confirmed` and `refuted` are about the guards over both regions. */
byte choosing;
byte stirred; /* the listeners that have seen a body end since their test */

hidden byte broke_A1, broke_A2, broke_C1, broke_C2;

#define HOLDS(r)     (holder[r] == ME)
#define HAS_NEWS(r)  (!has(line[r] | arms[r] | listeners[r] | parked[r] | claims[r] & ~ripe[r], ME))
#define STANDS(r)    has(line[r] | arms[r] | listeners[r] | parked[r] | claims[r], ME)

#ifdef IGNORE_AGE
#define held_back(r, t)  has(claims[r], ~(t))
#else
#define held_back(r, t)  has(claims[r], elders(t))
#endif
#define MAY_TAKE(r)  (!holder[r] && !held_back(r, ME))

inline test_arm(r, t) {
    if
    :: !has(arm_false[r], t) -> add(arm_true[r], t)
    :: !has(arm_true[r], t) -> add(arm_false[r], t)
    fi
}

/* Wakes those who can go and are not held back. An arm that may have lost gets a claim. */
inline round(r) {
    add(ripe[r], oldest(claims[r]));
    due = line[r] | arms[r] & ~arm_false[r];
    do
    :: due ->
        node = oldest(due); remove(due, node);
        if
        :: held_back(r, node)
        :: !held_back(r, node) && has(line[r], node) -> remove(line[r], node)
        :: else ->
            test_arm(r, node);
            if
            :: has(arm_true[r], node) -> remove(arms[r], node)
            :: has(arm_true[r], node) -> remove(arms[r], node); add(claims[r], node); add(ripe[r], node)
            :: else
            fi
        fi
    :: else -> break
    od;
    node = 0
}

/* If the region is held, its holder does the round. */
inline call_for_round(r) {
    if :: !holder[r] -> round(r) :: else fi
}

inline leave(r, changed) {
    if :: changed -> listeners[r] = 0 :: else fi;
    round(r);
    holder[r] = 0
}

inline change(r) {
    promise(Exclusion, HOLDS(r));
    confirmed = 0; refuted = 0; arm_true[r] = 0; arm_false[r] = 0;
    add(stirred, listeners[r])
}

inline unfile(r, t) {
    remove(line[r], t); remove(arms[r], t); remove(listeners[r], t); remove(parked[r], t);
    remove(claims[r], t); remove(ripe[r], t); remove(long_lease[r], t)
}

inline take_out(r) {
    unfile(r, ME);
#ifndef FIXED_LEASE
    add(lapses[r], lapsed[r] & ME & ~choosing);
#endif
    remove(lapsed[r], ME)
}

inline withdraw(r) {
    take_out(r); remove(arm_true[r], ME); remove(arm_false[r], ME);
#ifndef KEEP_CLAIM
    call_for_round(r)
#endif
}

/* standing.rs */
inline replace(r, set) {
    take_out(r); add(set, ME); call_for_round(r)
}

/* The new node is made before the lapse of the old one is counted. */
inline claim(r) {
    is_long = has(lapses[r], ME);
    take_out(r); add(claims[r], ME); add(long_lease[r], (is_long -> ME : 0)); is_long = false;
    call_for_round(r)
}

#define MAY_ENTER(r)  (MAY_TAKE(r) && !has(singles[r], elders(ME)))

/* It stands in line, and so has an age, only once it has been kept out. */
inline enter(r) {
    if
    :: atomic { MAY_ENTER(r) -> holder[r] = ME; remove(nesting, ME) }
    :: atomic { !MAY_ENTER(r) -> note_age(); add(singles[r], ME) };
        atomic { MAY_ENTER(r) -> holder[r] = ME; remove(nesting, ME); remove(singles[r], ME); forget_age(ME) }
    fi
}

/* all.rs */

#define NONE  2

#ifdef ECHO
#define TESTED  true
#else
#define TESTED  false
#endif

inline let_go(r) {
    atomic { if :: HOLDS(r) -> leave(r, TESTED) :: else fi }
}

inline weigh_loss() {
    has_lost = has(ripe[0] | ripe[1], ME);
    if
    :: awaited != NONE ->
        has_lost = has_lost || awaited != busy || has(claims[awaited], ME) || !STANDS(awaited)
    :: else
    fi;
#ifdef FORGET_LOSS
    has_lost = false;
#endif
    renews = has_lost && (awaited != busy || !has(claims[busy], ME));
    if :: renews && has(lapses[0] | lapses[1], ME) -> add(lapses[0], ME); add(lapses[1], ME) :: else fi
}

inline wait_for_region(r) {
    atomic {
        if
        :: r == busy && (has_lost || has(claims[r], ME)) -> claim(r)
        :: r == busy && !has_lost && !has(claims[r], ME) -> replace(r, line[r])
        :: r != busy && has(claims[r], ME)
        :: r != busy && !has(claims[r], ME) && renews -> claim(r)
        :: else -> replace(r, parked[r])
        fi
    }
}

#define ALL_HAS_NEWS  (!STANDS(0) || !STANDS(1) || awaited != NONE && has(ripe[awaited & 1], ME))

/* any.rs */

inline try_now(r) {
    atomic { if :: MAY_TAKE(r) -> holder[r] = ME; test_arm(r, ME) :: else fi };
    if
#ifdef GO_ON
    :: HOLDS(r) && has(arm_true[r], ME) && r == first
#endif
    :: atomic { HOLDS(r) && has(arm_true[r], ME) -> first = r; goto chosen }
    :: atomic { HOLDS(r) && !has(arm_true[r], ME) -> leave(r, false) }
    :: !HOLDS(r)
    fi
}

#define second  (1 - first)

#ifdef HOGS
#define MAY_REST  (_pid != 0)
#else
#define MAY_REST  true
#endif

active [N] proctype thread() {
    bit first;
    byte awaited = NONE, busy = NONE;
    bool has_lost, renews, is_long;
    byte due, node;

idle:
    atomic {
        if :: first = 1 :: true fi;
        if
        :: MAY_REST -> begin_call(); goto single
        :: has(ALL, ME) -> begin_call(); goto gather
        :: has(CHOOSE, ME) -> begin_call(); add(choosing, ME); goto look
        :: MAY_REST -> first = 0; goto retired
        fi
    };

single:
    enter(first);
    if
    :: atomic { has(NEST, ME) && (first == 0 || EITHER_ORDER) -> add(nesting, ME) };
        enter(second);
        atomic { change(second); leave(second, true) }
    :: true
    fi;
    atomic { change(first); leave(first, true); goto done };

gather:
    atomic { if :: MAY_TAKE(first) -> holder[first] = ME :: else -> busy = first; goto kept_out fi };
    atomic { if :: MAY_TAKE(second) -> holder[second] = ME :: else -> busy = second; goto kept_out fi };
    atomic {
#ifdef HOGS
        add(confirmed, ME);
#endif
        test(ME);
        if
        :: has(confirmed, ME) -> change(0); change(1); take_out(0); take_out(1); add(ran, ME)
        :: else -> note_age(); goto listen
        fi
    };
    atomic { leave(first, true) };
    atomic { leave(second, true); goto done };

listen:
#ifdef LATE_LISTEN
    let_go(first);
#endif
    atomic { remove(stirred, ME); replace(first, listeners[first]); replace(second, listeners[second]) };
    goto pending;

kept_out:
    atomic { note_age(); weigh_loss() };
    wait_for_region(first);
    wait_for_region(second);

pending:
    atomic { awaited = busy; busy = NONE; has_lost = false; renews = false; let_go(first) };
    let_go(second);
    if
    :: true -> atomic { ALL_HAS_NEWS -> promise(A2, awaited != NONE || has(stirred, ME)); goto gather }
    :: TIMEOUTS -> goto give_up
    fi;

look:
    try_now(first);
    try_now(second);
    atomic { note_age(); replace(first, arms[first]) };

line_up:
    atomic { replace(second, arms[second]) };
    if
    :: true -> atomic { if :: HAS_NEWS(0) -> first = 0 :: HAS_NEWS(1) -> first = 1 fi }
    :: TIMEOUTS -> goto give_up
    fi;
#ifndef STAY_IN_LINE
    atomic { withdraw(second) };
#endif
    atomic {
        if
        :: MAY_TAKE(first) -> holder[first] = ME; take_out(first); test_arm(first, ME)
        :: else -> replace(first, arms[first]); goto line_up
        fi
    };
    atomic {
        if
        :: has(arm_false[first], ME) -> add(arms[first], ME); leave(first, false); goto line_up
        :: else
        fi
    };

chosen:
    atomic {
        promise(C1, HOLDS(first) && !HOLDS(second));
        promise(Truth, has(arm_true[first], ME));
        promise(C2, !STANDS(0) && !STANDS(1));
        change(first);
        leave(first, true);
        goto done
    };

give_up:
    atomic { withdraw(first) };
    atomic { withdraw(second) };

done:
    atomic {
        forget(ME); forget_age(ME); remove(choosing, ME); remove(stirred, ME);
        remove(lapses[0], ME); remove(lapses[1], ME);
        remove(arm_true[0], ME); remove(arm_true[1], ME); remove(arm_false[0], ME); remove(arm_false[1], ME);
        first = 0; awaited = NONE;
        goto idle
    };
retired:
}

#define MAY_LAPSE(r)  (ripe[r] & (has(nesting, holder[1 - r]) -> 7 : ~long_lease[r]))

inline lapse(r) {
    MAY_LAPSE(r) -> pick(node, MAY_LAPSE(r)); unfile(r, node); add(lapsed[r], node); node = 0;
    call_for_round(r)
}

#ifndef ENDLESS_LEASE
/* It stands for the timers of the claimant and of those who watch it. */
active proctype clock() {
    byte due, node;

    do
    :: atomic { lapse(0) }
    :: atomic { lapse(1) }
    od
}
#endif

#ifndef HOGS
active proctype observer() {
    do
    :: timeout ->
        promise(NoDeadlock, !holder[0] && !holder[1] && !claims[0] && !claims[1]);
        promise(A1, within(calling & ~choosing, refuted));
        promise(C2, within(choosing, arm_false[0] & arm_false[1]))
    od
}
#endif
