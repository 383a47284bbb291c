//! A task's ways into and out of a region that need no waiting, and the passing of its hold.

#![allow(unsafe_code, reason = "a caller's promises become a request and a hold")]

use super::entry::test;
use super::region::RawRegion;
use crate::call::{
    Error, Goal, Hold, Host, Mode, Outcome, RawOptions, Request, Role, polling_threads,
};
use crate::watch;

impl RawRegion {
    /// Enters for a task if that can be done at once, with no [`TaskWait`](super::TaskWait). `None` means that
    /// nothing was done.
    ///
    /// # Safety
    ///
    /// As for [`enter`](Self::enter).
    #[inline]
    pub unsafe fn try_enter_task(
        &self,
        request: &impl Request,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Option<Result<Outcome, Error>> {
        let flags = self.occupancy.flags();
        let is_plain = options.are_plain() && options.mode == Mode::Write;
        let engine = self.engine_for(flags);
        let code = || if request.goal() == Goal::Always { 0 } else { request.code() };
        polling_threads::note_poll();
        if !is_plain || flags.is_watched() || watch::may_be_on() {
            return None;
        }
        engine.admits_task(options.executor, code).then_some(())?;
        let hold = engine.try_take(Mode::Write, &self.occupancy)?;
        hold.occupy();
        // SAFETY: the caller's promise.
        let test = || unsafe { test(request, &hold) };
        let tested = if self.occupancy.is_closed() { Some(false) } else { test() };
        if tested == Some(true) {
            hold.give_to_task(host.runtime());
            return Some(Ok(Outcome::Inside));
        }
        engine.leave(hold, false, host);
        tested.is_none().then_some(Ok(Outcome::Failed))
    }

    /// Makes the calling thread the holder, in `role`, in place of the task that has just entered.
    ///
    /// # Safety
    ///
    /// That task holds the region in `mode`, and will not use it.
    pub unsafe fn take_from_task(&self, mode: Mode, role: Role) {
        // SAFETY: the caller's promise.
        let hold = unsafe { Hold::new(&self.occupancy, mode) };
        hold.occupy();
        hold.give_to_caller(role);
        watch::take_over(self);
    }

    /// Tells check mode that the hold which the calling thread has just taken is that of one of its
    /// [fibers](Host::fiber).
    pub fn give_to_fiber(&self, fiber: usize) {
        watch::give_to_fiber(self, fiber);
    }

    /// Makes a task the holder, in place of the calling thread.
    ///
    /// # Safety
    ///
    /// This thread holds the region in `mode`, outside any guard, and will not use that hold again.
    /// The engine is `relay`.
    pub unsafe fn pass_to_task(&self, mode: Mode, host: &impl Host) {
        // SAFETY: the caller's promise.
        unsafe { Hold::new(&self.occupancy, mode) }.give_to_task(host.runtime());
        watch::pass_on(self);
    }

    /// Leaves on behalf of a task. Returns whether the invariant held.
    ///
    /// # Safety
    ///
    /// The task holds the region in `mode`.
    #[must_use]
    pub unsafe fn leave_task(&self, mode: Mode, host: &impl Host) -> bool {
        // SAFETY: the caller's promise, and the hold is now this thread's.
        let hold = unsafe { Hold::new(&self.occupancy, mode) };
        hold.occupy();
        self.end_body(hold, host)
    }
}
