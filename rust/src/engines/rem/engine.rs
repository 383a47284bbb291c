//! A thread's way through the table on this engine's front page.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::gates::Gates;
use super::rooms::{Gate, Rooms};
use super::waiters::Waiters;
use crate::call::{Call, Ended, Error, Hold, Host, Occupancy, Start};
use crate::sys;
use crate::sys::atomics::{AtomicU64, const_fn};

/// Somebody may be listening for the end of the next body.
const LISTENED: u32 = 1;
const ONE_EXIT: u32 = 2;

#[repr(C)]
pub(crate) struct Rem {
    gates: Gates,
    /// Counts bodies by [`ONE_EXIT`], and has [`LISTENED`]. Only the holder writes it. The algorithm
    /// uses neither this nor `waiters`.
    exits: AtomicU32,
    /// A packed [`Rooms`].
    rooms: AtomicU64,
    pub(crate) waiters: Waiters,
}

impl Rem {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self {
                gates: Gates::new(),
                exits: AtomicU32::new(0),
                rooms: AtomicU64::new(0),
                waiters: Waiters::new(),
            }
        }
    }

    #[inline]
    pub(crate) fn try_take<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        self.gates.try_p(occupancy)
    }

    pub(crate) fn is_free(&self) -> bool {
        self.gates.is_open()
    }

    #[inline]
    pub(crate) fn leave(&self, baton: Hold<'_>, changed: bool) {
        baton.vacate();
        if changed {
            self.count_exit();
        }
        // Only the thread with the baton adds to `n`, so empty rooms stay empty.
        // Acquire: pairs with `update`, as explained there.
        if Rooms::are_empty(self.rooms.load(Acquire)) {
            self.gates.v(Gate::M, baton);
        } else {
            self.pass(baton, if changed { Rooms::body_done } else { Rooms::walk_away });
        }
    }

    #[inline]
    fn count_exit(&self) {
        let exits = self.exits.load(Relaxed);
        self.exits.store(exits.wrapping_add(ONE_EXIT) & !LISTENED, Relaxed);
        if exits & LISTENED != 0 {
            self.waiters.wake_listeners();
        }
    }

    pub(crate) fn exits(&self) -> u32 {
        self.exits.load(Relaxed) / ONE_EXIT
    }

    /// Has the end of the next body wake the listeners.
    pub(super) fn expect_listener(&self, _: &Hold<'_>) {
        self.exits.store(self.exits.load(Relaxed) | LISTENED, Relaxed);
    }

    pub(crate) fn dismiss_waiters(&self) {
        self.gates.interrupt();
        self.waiters.wake_listeners();
    }

    /// Waits until the call is inside with its guard true, or until its deadline.
    pub(crate) fn wait<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let mut baton = match start {
            Start::Outside => self.arrive(call)?,
            Start::GuardFalse(baton) => self.wait_for_next_body(baton, call)?,
            // It comes back as a newcomer. If it went straight to the antechamber, two threads
            // could hand the baton to each other for ever and `m` would never be raised.
            Start::SteppingOut(baton) => {
                self.leave(baton, true);
                self.arrive(call)?
            }
        };
        loop {
            baton.occupy();
            match call.test(&baton) {
                Ok(true) => return Ok(baton),
                Ok(false) => baton = self.wait_for_next_body(baton, call)?,
                Err(ended) => {
                    self.leave(baton, false);
                    return Err(ended);
                }
            }
        }
    }

    /// Takes the baton at `m`.
    fn arrive<'r>(&self, call: &mut Call<'r, '_, impl Host>) -> Result<Hold<'r>, Error> {
        if let Some(baton) = self.try_take(call.occupancy) {
            return Ok(baton);
        }
        if let Some(error) = call.reason_to_stop() {
            return Err(error);
        }
        let senior = call.seniority.since.is_some();
        self.block(call, |call| self.gates.p_unless_stopped(Gate::M, call, senior, || self.exits()))
    }

    /// Passes the baton on after a false guard, and takes it again when it is time for another test.
    fn wait_for_next_body<'r>(
        &self,
        baton: Hold<'r>,
        call: &mut Call<'r, '_, impl Host>,
    ) -> Result<Hold<'r>, Error> {
        let drained = call.occupancy.is_draining().then_some(Error::Closed);
        if let Some(error) = drained.or_else(|| call.reason_to_stop()) {
            self.leave(baton, false);
            return Err(error);
        }
        baton.vacate();
        self.block(call, |call| self.go_through_rooms(baton, call))
    }

    /// Goes through the antechamber and the waiting room, unless the call has to stop.
    fn go_through_rooms<'r>(
        &self,
        baton: Hold<'r>,
        call: &Call<'r, '_, impl Host>,
    ) -> Option<Hold<'r>> {
        let entered = self.pass(baton, Rooms::guard_false);
        let baton = self.sleep_in(Gate::B1, call)?;

        let moved = self.pass(baton, Rooms::move_up);
        debug_assert_eq!(
            moved.bodies,
            entered.bodies.wrapping_add(1),
            "P4: not woken by the next body"
        );
        let baton = self.sleep_in(Gate::B2, call)?;

        self.gates.assert_p0(&baton);
        self.update(|rooms| Some(rooms.begin_test()));
        Some(baton)
    }

    /// Takes the baton in `room`, or withdraws from it.
    fn sleep_in<'r>(&self, room: Gate, call: &Call<'r, '_, impl Host>) -> Option<Hold<'r>> {
        self.gates.p_unless_stopped(room, call, false, || self.exits()).or_else(|| {
            // It is refused if the baton is on its way to this room and nobody else is in it. No
            // guard or body runs before the baton arrives, so the deadline holds.
            let refused = self.update(|rooms| rooms.withdraw(room)).is_none();
            refused.then(|| self.gates.p(room, call.occupancy))
        })
    }

    /// Runs `take_baton`, which sleeps, with the host's lock released.
    fn block<'r, H: Host>(
        &self,
        call: &mut Call<'r, '_, H>,
        take_baton: impl FnOnce(&Call<'r, '_, H>) -> Option<Hold<'r>>,
    ) -> Result<Hold<'r>, Error> {
        let now = sys::now();
        let baton = self.waiters.with_sleeper(call.waiter_info(now), || {
            call.stand_in_line(now);
            call.host.detached(|| {
                let baton = take_baton(call)?;
                if call.host.will_resume() {
                    return Some(baton);
                }
                self.pass(baton, Rooms::walk_away);
                None
            })
        });
        baton.ok_or_else(|| call.reason_to_stop().unwrap_or(Error::Timeout))
    }

    /// Takes one step of the table, and passes the baton where it says.
    #[cold]
    fn pass(&self, baton: Hold<'_>, step: fn(Rooms) -> Rooms) -> Rooms {
        let rooms = self.update(|rooms| Some(step(rooms))).expect("a step is never refused");
        debug_assert!(rooms.keeps_p1(), "P1: {rooms:?}");
        self.gates.v(rooms.baton, baton);
        rooms
    }

    /// Applies `step` atomically, and returns the new counters unless it refused.
    fn update(&self, step: impl Fn(Rooms) -> Option<Rooms>) -> Option<Rooms> {
        let mut stepped = None;
        // AcqRel, pairing with itself and with `leave`: a thread that withdraws has finished with
        // its semaphore before a later holder, which may be the last user, sees it gone.
        let _ = self.rooms.fetch_update(AcqRel, Acquire, |word| {
            stepped = step(Rooms::unpack(word));
            stepped.map(Rooms::pack)
        });
        stepped
    }
}
