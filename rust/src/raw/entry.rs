//! A thread's ways into and out of a region. The uncontended case is inlined into the caller, and
//! everything else goes on to `slow_entry.rs`.

#![allow(unsafe_code, reason = "a caller's promises become a request and a hold")]

use super::region::RawRegion;
use super::slow_entry::Tried;
use crate::call::{
    Ended, Erased, Error, Goal, Hold, Host, Mode, Native, Outcome, RawOptions, Request, Role,
};
use crate::watch;

/// Whether `request` may enter now, or `None` if its guard failed.
///
/// # Safety
///
/// As for [`RawRegion::enter`].
#[inline(always)]
pub(super) unsafe fn test(request: &impl Request, _: &Hold<'_>) -> Option<bool> {
    match request.goal() {
        Goal::Always => Some(true),
        // SAFETY: this thread holds the region, and there is something to evaluate.
        goal => Some(goal.is_met_by(unsafe { request.evaluate() }?)),
    }
}

impl RawRegion {
    /// Waits until the region is free and the request's guard is true. With [`Outcome::Inside`]
    /// the calling thread holds the region, in `role`.
    ///
    /// # Safety
    ///
    /// `request` was made for this region, and this thread is fit to evaluate it. It delegates
    /// only in [`Mode::Write`].
    #[inline(always)]
    pub unsafe fn enter(
        &self,
        request: &impl Request,
        role: Role,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        // SAFETY: the caller's promise.
        match unsafe { self.try_at_once(request, role, &options) } {
            Ok(()) => Ok(Outcome::Inside),
            // SAFETY: as above.
            Err(tried) => unsafe { self.finish_entering(request, tried, role, options, host) },
        }
    }

    /// Enters if nothing is in the way and nothing is watching, and otherwise says how far it got.
    ///
    /// # Safety
    ///
    /// As for [`enter`](Self::enter).
    #[inline(always)]
    pub(super) unsafe fn try_at_once(
        &self,
        request: &impl Request,
        role: Role,
        options: &RawOptions<'_>,
    ) -> Result<(), Tried<'_>> {
        let (flags, mode) = (self.occupancy.flags(), options.mode);
        if !options.are_plain() || flags.is_watched() || watch::may_be_on() {
            return Err(Tried::Nothing);
        }
        let engine = self.engine_for(flags);
        // A writer that is inside already finds the region held, but a reader would be let in.
        if mode == Mode::Read
            && (!engine.has_line() || engine.readers() > 0 && self.my_share().is_some())
        {
            return Err(Tried::Nothing);
        }
        let hold = engine.try_take(mode, &self.occupancy).ok_or(Tried::Taking)?;
        let is_open = !self.occupancy.is_closed();
        if is_open && matches!(request.goal(), Goal::Always) {
            hold.occupy_for_caller(role);
            return Ok(());
        }
        hold.occupy();
        // SAFETY: the caller's promise.
        match if is_open { unsafe { test(request, &hold) } } else { Some(false) } {
            Some(true) => {
                hold.give_to_caller(role);
                Ok(())
            }
            Some(false) => Err(Tried::Testing(hold)),
            None => Err(Tried::Failing(hold)),
        }
    }

    /// # Safety
    ///
    /// As for [`enter`](Self::enter).
    #[inline(always)]
    unsafe fn finish_entering(
        &self,
        request: &impl Request,
        tried: Tried<'_>,
        role: Role,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        #[cold]
        #[inline(never)]
        fn finish(
            region: &RawRegion,
            request: Erased<'_>,
            tried: Tried<'_>,
            role: Role,
            options: &RawOptions<'_>,
            host: &impl Host,
        ) -> Result<Outcome, Error> {
            region.enter_slowly(request, tried, options, host).map_or_else(Ended::result, |hold| {
                hold.give_to_caller(role);
                Ok(Outcome::Inside)
            })
        }
        // SAFETY: the caller's promise.
        finish(self, unsafe { Erased::new(request) }, tried, role, &options, host)
    }

    /// Has the request's body run when its guard is true, on this thread or by a leaver.
    ///
    /// # Safety
    ///
    /// As for [`enter`](Self::enter).
    #[inline(always)]
    pub unsafe fn delegate(
        &self,
        request: &impl Request,
        options: RawOptions<'_>,
    ) -> Result<Outcome, Error> {
        // SAFETY: the caller's promise. With `Inside`, this thread holds the region.
        unsafe {
            match self.enter(request, Role::Proxy, options, &Native)? {
                Outcome::Inside => request.run(),
                outcome => return Ok(outcome),
            }
            Ok(if self.leave(options.mode, &Native) { Outcome::Served } else { Outcome::Broken })
        }
    }

    /// Leaves the region, and lets the next eligible waiter go. Returns whether the invariant held.
    ///
    /// # Safety
    ///
    /// The calling thread holds the region in `mode`.
    #[inline(always)]
    #[must_use]
    pub unsafe fn leave(&self, mode: Mode, host: &impl Host) -> bool {
        // SAFETY: the caller's promise.
        self.end_body(unsafe { Hold::new(&self.occupancy, mode) }, host)
    }

    #[inline(always)]
    pub(super) fn end_body(&self, hold: Hold<'_>, host: &impl Host) -> bool {
        let (flags, changed) = (self.occupancy.flags(), hold.mode() == Mode::Write);
        if flags.is_watched() {
            return self.end_watched_body(hold, changed, host);
        }
        self.engine_for(flags).leave(hold, changed, host);
        true
    }

    #[cold]
    fn end_watched_body(&self, hold: Hold<'_>, changed: bool, host: &impl Host) -> bool {
        watch::leave(self, hold, host, |hold| self.engine_ref().leave(hold, changed, host))
    }

    /// Steps out of the region until the request's guard is true. The calling thread holds the
    /// region again afterwards, in the same mode, whatever the result. A timeout means that the
    /// guard is still false. It steps out even if its time is up, so that a loop of such calls lets
    /// others in.
    ///
    /// # Safety
    ///
    /// As for [`enter`](Self::enter). The calling thread holds the region, and the request does
    /// not delegate.
    #[inline]
    pub unsafe fn wait_inside(
        &self,
        request: &impl Request,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        // SAFETY: the caller's promise.
        unsafe { self.wait_inside_erased(Erased::new(request), options, host) }
    }

    /// # Safety
    ///
    /// As for [`wait_inside`](Self::wait_inside).
    #[inline(never)]
    unsafe fn wait_inside_erased(
        &self,
        request: Erased<'_>,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        let Some((mode, role @ (Role::Entered | Role::Body))) = self.my_hold() else {
            return Err(Error::Deadlock);
        };
        // SAFETY: the caller's promise.
        let hold = unsafe { Hold::new(&self.occupancy, mode) };
        let options = &RawOptions { mode, ..options };
        hold.set_role(Role::Proxy);
        let attempt =
            |hold, request: Erased<'_>| self.step_out_and_back(hold, request, options, host);
        let (hold, result) = if watch::is_on(self) {
            watch::wait_inside(self, hold, request, options, host, attempt)
        } else {
            attempt(hold, request)
        };
        hold.give_to_caller(role);
        result.map_or_else(|ended| self.before_answering(ended).result(), |()| Ok(Outcome::Inside))
    }

    /// How a wait from inside ends without stepping out, or `None` if it has to step out.
    ///
    /// # Safety
    ///
    /// As for [`wait_inside`](Self::wait_inside), except that a task may be the holder.
    pub unsafe fn test_inside(
        &self,
        request: &impl Request,
        options: RawOptions<'_>,
    ) -> Option<Result<Outcome, Error>> {
        // SAFETY: the caller's promise.
        let (hold, request) =
            unsafe { (Hold::new(&self.occupancy, options.mode), Erased::new(request)) };
        match self.call(request, &options, &Native).test(&hold) {
            Ok(passes) => passes.then_some(Ok(Outcome::Inside)),
            Err(ended) => Some(self.before_answering(ended).result()),
        }
    }
}
