/*
 * What the models of the `relay` engine share: the waiters' ages, and the promises about overtaking.
 * There are at most three processes. Process 0 is the one that must not starve.
 *
 * -DFAIR    The region is a fair one.
 * -DHOGS    The search is for a run in which process 0 waits for ever, though every process that can
 *           move does so in the end (weak fairness). A run that comes to a standstill counts too.
 * -DPOOL=n  Guards are not free. Each process takes one of n permits, gives it back in its next call,
 *           and asks again. So every guard keeps becoming true.
 */

#ifndef FAIR
#define FAIR false
#endif

/* Ages. Only their order matters. */
byte aged;     /* the calls that have stood in line */
byte older[3]; /* for each of them, those that did so first */

#define at(t)              ((t) >> 1)
#define elders(t)          (has(aged, t) -> older[at(t)] : aged)
#define is_oldest(set, t)  (has(set, t) && !has(set, older[at(t)]))
#define oldest(set)        (is_oldest(set, 1) -> 1 : (is_oldest(set, 2) -> 2 : (set) & 4))

inline note_age() {
    older[_pid] = elders(ME); add(aged, ME)
}

inline forget_age(t) {
    remove(aged, t); older[at(t)] = 0;
    remove(older[0], t); remove(older[1], t); remove(older[2], t)
}

/* A ghost: those who were waiting when the last body ended, and have not given up since. */
byte entitled;

hidden byte broke_InOrder;

#ifdef POOL
byte permits; /* those who have one */

inline test_guard(t) {
    if
    :: has(permits, t) || size(permits) < POOL -> add(confirmed, t)
    :: else -> add(refuted, t)
    fi
}
#else
#define permits        0
#define test_guard(t)  test(t)
#endif

/* A guard that nobody has tested may be true, so all who are passed over must have been refuted. */
inline start_in_order(t) {
    promise(InOrder, within(entitled & elders(t), refuted));
    entitled = 0;
#ifdef POOL
    permits = permits ^ (t);
#endif
    start_body(t)
}

inline end_in_order(t, quitting) {
    end_body(t);
    entitled = (FAIR -> aged & ~ran & ~(quitting) : 0)
}

#ifdef HOGS
#define WAITS  has(calling & ~ran, 1)

never {
    do
    :: true
    :: WAITS -> break
    od;
accept:
    do
    :: WAITS
    od
}
#endif
