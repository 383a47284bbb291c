//! The three semaphores. Lowering one takes the baton, and raising one passes the baton on.

#![allow(unsafe_code, reason = "taking the baton makes the proof of holding the region")]

use super::rooms::Gate;
use crate::call::{Call, Hold, Host, Mode, Occupancy};
use crate::sys::atomics::const_fn;
use crate::wait::{CROWD, Poller, Polling, Semaphore};

#[repr(C)]
pub(super) struct Gates {
    m: Semaphore,
    b1: Semaphore,
    b2: Semaphore,
}

impl Gates {
    const_fn! {
        pub(super) fn new() -> Self {
            Self { m: Semaphore::raised(), b1: Semaphore::lowered(), b2: Semaphore::lowered() }
        }
    }

    #[inline(always)]
    fn semaphore(&self, gate: Gate) -> &Semaphore {
        match gate {
            Gate::M => &self.m,
            Gate::B1 => &self.b1,
            Gate::B2 => &self.b2,
        }
    }

    /// `P(m)`, if it needs no waiting.
    #[inline]
    pub(super) fn try_p<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        // SAFETY: this thread has lowered the one semaphore that was raised (P0).
        self.m.try_lower().then(|| unsafe { Hold::new(occupancy, Mode::Write) })
    }

    /// `P(gate)`.
    pub(super) fn p<'r>(&self, gate: Gate, occupancy: &'r Occupancy) -> Hold<'r> {
        self.semaphore(gate).lower();
        // SAFETY: as in `try_p`.
        unsafe { Hold::new(occupancy, Mode::Write) }
    }

    /// `P(gate)`, unless the call has to stop waiting first.
    pub(super) fn p_unless_stopped<'r>(
        &self,
        gate: Gate,
        call: &Call<'r, '_, impl Host>,
        senior: bool,
        exits: impl Fn() -> u32,
    ) -> Option<Hold<'r>> {
        let semaphore = self.semaphore(gate);
        let poll = || {
            Poller::new(call.occupancy.address(), Polling::BeforeSleep, None).until(
                call.deadline,
                exits,
                |_| semaphore.try_lower().then_some(()),
            )
        };
        // One that leaves a room because the region is draining comes back through `m`, for a last test.
        let stop = || call.is_shut_out() || gate != Gate::M && call.occupancy.is_draining();
        let lowered = call.occupancy.calls() < CROWD && poll().is_some()
            || call.sleep_on(semaphore, senior, stop);
        // SAFETY: as in `try_p`.
        lowered.then(|| unsafe { Hold::new(call.occupancy, Mode::Write) })
    }

    /// `V(gate)`.
    #[inline]
    pub(super) fn v(&self, gate: Gate, baton: Hold<'_>) {
        self.assert_p0(&baton);
        baton.end();
        self.semaphore(gate).raise();
    }

    /// P0, as the thread with the baton sees it.
    #[inline]
    pub(super) fn assert_p0(&self, _: &Hold<'_>) {
        debug_assert!(!self.all().iter().any(|gate| gate.is_raised()), "P0: a second baton");
    }

    /// Whether the baton lies at `m`.
    pub(super) fn is_open(&self) -> bool {
        self.m.is_raised()
    }

    /// Makes every sleeper look whether it has to stop.
    pub(super) fn interrupt(&self) {
        self.all().into_iter().for_each(Semaphore::interrupt);
    }

    fn all(&self) -> [&Semaphore; 3] {
        [&self.m, &self.b1, &self.b2]
    }
}
