/*
 * Processes that wait for a field of a shared region (src/engines/shared/linux/changes.rs), keeping
 * S5 and S6. shared.pml has the mutex and the claims, so here the mutex is one step.
 *
 * Any process adds an item, or waits for one and takes it. With -DCRASHES one process is killed, at
 * any step. Long naps never end, so what is shown is that nobody needs them. The lookout's short nap
 * may end at any moment, but with no crashes it never does either. With -DBOOKINGS any waiter may book.
 *
 * Faults:  -DNO_LOOKOUT     a body starts though nobody would notice a death
 *          -DOWN_COVER      a waiter that enters still counts as being on its way
 *          -DKEEP_WAKE      a waiter that was woken and gives up does not wake another
 *          -DQUIET_CLEAR    the board is cleared while a waiter is on its way to sleep
 *          -DQUIET_DAMAGE   whoever finds the region damaged does not wake the others
 *          -DBOOK_AND_LOOK  a waiter that has lost and booked may be the lookout too
 */

#include "common.h"

#ifndef CRASHES
#define CRASHES 0
#endif
#ifndef BOOKINGS
#define BOOKINGS false
#endif

mtype = { IDLE, IN_BODY, DAMAGED };

mtype phase = IDLE;
byte owner, items;
byte current; /* `changes`, as the set of processes that have seen its present count */

bool notice;
byte coming, lookout; /* the lookout word */
byte booking;
bool LOST;
byte front; /* those that have booked, and so listen to the front channel too */

/* The kernel. */
byte asleep, napping; /* those that nap listen to the lookout's channel */
byte woken;
chan sigkill = [0] of { bit };

inline wake(set) {
    pick(one, set); remove(asleep, one); remove(napping, one); add(woken, one); one = 0
}

inline wake_and_expect(set) {
    wake(set);
    if :: !lookout && coming < 3 -> coming++ :: else fi
}

inline wake_front() {
    do
    :: atomic { booking && (asleep & front) -> wake_and_expect(asleep & front); is_done = LOST }
    :: else -> break
    od;
    booking = 0
}

inline call_notice() {
    if
    :: notice && items > 0 ->
        wake_front();
        if
        :: atomic { is_done -> is_done = false }
        :: atomic { !is_done && (asleep & ~napping) -> wake_and_expect(asleep & ~napping) }
        :: else -> atomic { if :: napping -> wake_and_expect(napping) :: else -> notice = false fi }
        fi
    :: else
    fi;
    LOST = false
}

inline find_lookout() {
#ifndef NO_LOOKOUT
    if
    :: notice && !coming && !lookout ->
#ifndef QUIET_CLEAR
        current = 0;
#endif
        atomic { if :: asleep -> wake_and_expect(asleep) :: else -> notice = false fi }
    :: else
    fi;
#endif
    phase = IN_BODY
}

inline arrive() {
    has_lost = BOOKINGS && has(woken, ME) && booking != ME;
    if :: booking == ME -> booking = 0; LOST = false :: else fi;
    remove(front, ME);
    if :: lookout == ME -> lookout = 0 :: else fi;
#ifndef OWN_COVER
    if :: has(woken, ME) && coming -> coming-- :: else fi;
#endif
    remove(woken, ME)
}

inline give_up() {
    atomic { passes = on_duty || has(woken, ME); arrive() };
#ifndef KEEP_WAKE
    if
    :: passes -> current = 0; atomic { if :: asleep -> wake(asleep) :: else fi }
    :: else
    fi;
#endif
    passes = false
}

inline call() {
    do
    :: if
        :: atomic { !owner -> owner = ME; arrive(); on_duty = false }
        :: TIMEOUTS && owner -> give_up(); break
        fi;
        if
        :: phase != IDLE ->
#ifndef QUIET_DAMAGE
            atomic { current = 0; add(woken, asleep); asleep = 0; napping = 0 };
#endif
            atomic { phase = DAMAGED; owner = 0 };
            break
        :: phase == IDLE && (adds || items > 0) ->
            find_lookout();
            items = (adds -> (items < 2 -> items + 1 : 2) : items - 1);
            current = 0;
            call_notice();
            phase = IDLE;
            owner = 0;
            break
        :: else ->
            atomic {
                notice = true;
                if
                :: BOOKINGS ->
                    booking = ME; LOST = has_lost; add(front, ME);
#ifndef BOOK_AND_LOOK
                    is_wanted = is_wanted && !has_lost
#endif
                :: true
                fi;
                if :: has_lost && napping -> wake_and_expect(napping) :: true fi;
                has_lost = false;
                if :: is_wanted && !lookout -> lookout = ME; coming = 0; on_duty = true :: else fi;
                add(current, ME);
                owner = 0
            }
        fi;
        if
        :: atomic { has(current, ME) -> add(asleep, ME); napping = napping | (on_duty -> ME : 0) };
            if
            :: true -> atomic { !has(asleep, ME) -> is_wanted = has(woken, ME) }
            :: atomic { has(asleep, ME) && TIMEOUTS -> remove(asleep, ME); remove(napping, ME) };
                give_up();
                break
            fi
        :: atomic { !has(current, ME) -> is_wanted = true }
        :: TIMEOUTS -> give_up(); break
        fi;
        remove(current, ME)
    od
}

inline reset() {
    adds = false; is_wanted = false; on_duty = false; passes = false; one = 0;
    has_lost = false; is_done = false; remove(front, ME);
    remove(current, ME); remove(asleep, ME); remove(napping, ME); remove(woken, ME)
}

active [N] proctype process() {
    bool adds, is_wanted, on_duty, passes, has_lost, is_done;
    byte one;

    do
    :: break
    :: if :: adds = true :: is_wanted = true :: true fi;
        { call(); atomic { reset() } }
        unless { atomic { sigkill ? _ -> reset(); owner = (owner == ME -> 0 : owner) }; break }
    od
}

active [CRASHES] proctype killer() {
    if :: sigkill ! 1 :: true fi
}

#define IS_HELD_UP  (asleep && (items > 0 || phase != IDLE))

/* The lookout word becomes void no later than the nap of the lookout that it names ends. */
active proctype clock() {
    do
    :: atomic { CRASHES && (coming || lookout) -> coming = 0; lookout = 0 }
    :: atomic { CRASHES && napping && !lookout -> remove(asleep, napping); napping = 0 }
    :: timeout -> promise(NoDeadlock, !owner); promise(NoIdleDelay, !IS_HELD_UP)
    od
}
