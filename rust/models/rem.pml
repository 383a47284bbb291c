/*
 * The `rem` engine (src/engines/rem): EWD 629 with timeouts and close.
 *
 * `n`, `nt`, `c` and `baton` share one atomic word, so each step of `Rooms` is one step here.
 * Raising the semaphore is the next step, and a withdrawal can come between the two. As in the
 * code, `n` leaves out the thread that is testing its guard.
 *
 * Faults:  -DNEVER_REFUSE   the last thread may withdraw from the room that the baton was sent to
 *          -DALWAYS_REFUSE  the last thread may not withdraw, wherever the baton is
 *          -DWALK_TO_M      walking away forgets the waiting room
 */

#include "common.h"

#define M  0
#define B1 1
#define B2 2

bit raised[3] = { 1, 0, 0 };
byte n, nt, baton = M;
bool c;

/* Ghosts. */
byte holders, antechamber, waiting_room;
byte refused; /* the threads that want to stop, and have to wait for the baton */

#define company(room)  (room == B2 -> nt - 1 : n - nt - 1)

#if defined(NEVER_REFUSE)
#define may_withdraw(room)  true
#elif defined(ALWAYS_REFUSE)
#define may_withdraw(room)  (company(room) > 0)
#else
#define may_withdraw(room)  (company(room) > 0 || baton != room)
#endif

/* The steps of `Rooms`. */

inline walk_away() {
#ifdef WALK_TO_M
    baton = M
#else
    baton = (nt == 0 -> M : B2)
#endif
}

inline guard_false() {
    n++; add(antechamber, ME);
    walk_away()
}

inline body_done() {
    c = nt < n;
    baton = (n == 0 -> M : (c -> B1 : B2))
}

inline move_up() {
    nt++; remove(antechamber, ME); add(waiting_room, ME);
    c = nt < n;
    baton = (c -> B1 : B2)
}

inline begin_test() {
    n--; nt--; remove(waiting_room, ME);
    baton = M
}

inline withdraw(room) {
    n--; nt = nt - (room == B2); remove(antechamber, ME); remove(waiting_room, ME)
}

/* The engine. Only the holder writes `baton`, so `pass` may read it a step late. */

#define holding  has(holders, ME)

inline lower(gate) {
    atomic { raised[gate] -> raised[gate] = 0; add(holders, ME); remove(refused, ME) }
}

inline raise(gate) {
    atomic { raised[gate] = 1; remove(holders, ME) }
}

#define pass(step)  atomic { step() }; raise(baton)

inline leave(changed) {
    if
    :: n == 0 -> raise(M)
    :: n > 0 && changed -> pass(body_done)
    :: n > 0 && !changed -> pass(walk_away)
    fi
}

inline sleep_on(gate) {
    if
    :: true -> if :: lower(gate) :: closed fi
    :: TIMEOUTS
    fi
}

inline sleep_in(room) {
    sleep_on(room);
    if
    :: holding
    :: atomic { !holding && may_withdraw(room) -> withdraw(room) }
    :: atomic { !holding && !may_withdraw(room) -> add(refused, ME) }; lower(room)
    fi
}

active [N] proctype thread() {
idle:
progress:
    if :: begin_call() :: goto retired fi;
    sleep_on(M);
    if :: holding :: else -> goto failed fi;

turn:
    if :: closed -> leave(false); goto failed :: else fi;
    test(ME);
    if
    :: has(confirmed, ME) -> body(ME); leave(true); end_call(true); goto idle
    :: has(refuted, ME) && (TIMEOUTS || closed) -> leave(false); goto failed
    :: has(refuted, ME) -> pass(guard_false)
    fi;

    sleep_in(B1);
    if :: holding -> pass(move_up) :: else -> goto failed fi;
    sleep_in(B2);
    if :: holding -> atomic { begin_test() }; goto turn :: else fi;

failed:
    end_call(false);
    goto idle;
retired:
}

active proctype closer() {
    if :: CLOSE -> closed = true :: true fi
}

hidden byte broke_P0, broke_P1, broke_P2, broke_P3, broke_P4, broke_DeadlinesHold;

active proctype observer() {
    do
    :: always(P0, raised[M] + raised[B1] + raised[B2] + size(holders) == 1)
    :: always(P1, !raised[M] || baton == M && !c && nt == 0)
    :: always(P1, !raised[B1] || baton == B1 && c && nt < n)
    :: always(P1, !raised[B2] || baton == B2 && !c && 0 < nt && nt <= n)
    :: always(P2, size(waiting_room) == nt)
    :: always(P3, size(antechamber) == n - nt)
    :: always(P4, holders || c || within(antechamber, refuted))
    :: always(DeadlinesHold, !refused || baton != M) /* they wait for no guard and no body */
    :: timeout -> progress: standstill(raised[M])
    od
}
