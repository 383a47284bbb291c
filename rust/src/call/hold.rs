//! The proof that the calling thread holds a region.
//!
//! A [`Hold`] cannot be copied, or sent to another thread. An engine makes one in the step that takes
//! the region, and uses it up in the step that gives the region back. Everything between those steps
//! asks for a `Hold` instead of a promise, and so is safe code. While a caller is inside, its hold
//! is only a promise, from which the `raw` and `watch` layers make the proof again.
//!
//! The proof does not say which region it is about. That needs no check, since the `raw` layer hands
//! an engine the calls and the holds of its own region, and no others.

#![allow(unsafe_code, reason = "making the proof is where the promise is given")]

use std::marker::PhantomData;

use super::host::Runtime;
use super::mode::{Mode, Role};
use super::occupancy::Occupancy;

/// The calling thread has the region's baton, or in [`Mode::Read`] a share of the region.
#[must_use = "the region stays held"]
pub(crate) struct Hold<'r> {
    occupancy: &'r Occupancy,
    mode: Mode,
    not_send: PhantomData<*const ()>,
}

impl<'r> Hold<'r> {
    /// # Safety
    ///
    /// The calling thread holds the region of `occupancy` in `mode` for as long as this proof
    /// exists, and nothing borrows the region's state meanwhile.
    #[inline(always)]
    pub(crate) unsafe fn new(occupancy: &'r Occupancy, mode: Mode) -> Self {
        Self { occupancy, mode, not_send: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn mode(&self) -> Mode {
        self.mode
    }

    #[inline(always)]
    pub(crate) fn occupancy(&self) -> &'r Occupancy {
        self.occupancy
    }

    /// Records this thread as a holder, in [`Role::Proxy`]. It comes before any user code runs, so
    /// that a call from that code is refused.
    #[inline(always)]
    pub(crate) fn occupy(&self) {
        self.occupancy.occupy(self.mode, Role::Proxy);
    }

    /// [`occupy`](Self::occupy) and [`give_to_caller`](Self::give_to_caller), with nothing in between.
    #[inline(always)]
    pub(crate) fn occupy_for_caller(self, role: Role) {
        self.occupancy.occupy(self.mode, role);
    }

    #[inline(always)]
    pub(crate) fn set_role(&self, role: Role) {
        self.occupancy.set_role(self.mode, role);
    }

    /// Undoes [`occupy`](Self::occupy). It comes before the region is given up.
    #[inline(always)]
    pub(crate) fn vacate(&self) {
        self.occupancy.vacate(self.mode);
    }

    /// Passes the hold to the code that asked to enter, which then has `role`.
    #[inline(always)]
    pub(crate) fn give_to_caller(self, role: Role) {
        if role != Role::Proxy {
            self.set_role(role);
        }
    }

    /// Passes the hold to a task, which stays on this thread unless it is a native one.
    pub(crate) fn give_to_task(self, runtime: Runtime) {
        self.occupancy.give_to_task(self.mode, runtime != Runtime::NATIVE);
    }

    /// The same proof, for as long as `occupancy`, which is its own, is borrowed.
    pub(crate) fn of_same_region(self, occupancy: &Occupancy) -> Hold<'_> {
        assert!(std::ptr::eq(self.occupancy, occupancy));
        Hold { occupancy, mode: self.mode, not_send: PhantomData }
    }

    /// Ends the proof, and records nothing.
    #[inline(always)]
    pub(crate) fn end(self) {}
}
