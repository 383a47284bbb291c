//! A thread's ways into and out of a region. Every wait ends up in [`RawRegion::wait`].

use super::RawRegion;
use crate::call::{Call, Outcome, Seniority, Start, Terms};
use crate::engine::Machine;
use crate::error::Error;
use crate::host::{Host, Native};
use crate::occupancy::{Mode, Role};
use crate::request::{self, Erased, Request};
use crate::time::{Deadline, Timeout};
use crate::watch;

/// How far the inlined part of an entry got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tried {
    Nothing,
    /// It found the region held.
    Taking,
    /// It holds the region, and found it closed or its guard false.
    Testing,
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
        terms: Terms<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        let door = self.occupancy.door();
        let mode = terms.mode;
        // A writer that is inside already finds the region held, but a reader would be let in.
        let may_try = mode == Mode::Write
            || matches!(self.machine_behind(door), Machine::Relay(relay)
                if relay.readers() == 0 || self.my_hold().is_none());
        let tried = if !terms.are_plain() || door.is_watched() || watch::may_be_on() || !may_try {
            Tried::Nothing
        } else if self.machine_behind(door).try_take(mode) {
            self.occupancy.occupy(mode);
            // SAFETY: this thread has just taken the region.
            let test = || unsafe { request::test(request) };
            match if self.occupancy.is_closed() { Some(false) } else { test() } {
                Some(true) => {
                    if role != Role::Proxy {
                        self.occupancy.set_role(mode, role);
                    }
                    return Ok(Outcome::Inside);
                }
                Some(false) => Tried::Testing,
                // SAFETY: this thread holds the region.
                None => return unsafe { self.step_back(mode, Ok(Outcome::Failed), host) },
            }
        } else {
            Tried::Taking
        };
        // SAFETY: the caller's promise, and `tried` is true.
        unsafe { self.enter_slowly(Erased::new(request), tried, role, &{ terms }, host) }
    }

    /// Enters as a writer with no guard, in [`Role::Proxy`].
    pub(super) fn enter_unguarded(
        &self,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        // SAFETY: the request suits any region.
        unsafe { self.enter_slowly(Erased::UNGUARDED, Tried::Nothing, Role::Proxy, terms, host) }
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
        terms: Terms<'_>,
    ) -> Result<Outcome, Error> {
        // SAFETY: the caller's promise. With `Inside`, this thread holds the region.
        unsafe {
            match self.enter(request, Role::Proxy, terms, &Native)? {
                Outcome::Inside => request.run(),
                outcome => return Ok(outcome),
            }
            Ok(if self.leave(terms.mode, &Native) { Outcome::Served } else { Outcome::Broken })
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
        let door = self.occupancy.door();
        // SAFETY: the caller's promise.
        unsafe {
            if door.is_watched() {
                return watch::leave(self, mode, host);
            }
            self.machine_behind(door).leave(mode, mode == Mode::Write, &self.occupancy, host);
        }
        true
    }

    /// Gives up the region without having run a body.
    #[cold]
    unsafe fn step_back(
        &self,
        mode: Mode,
        result: Result<Outcome, Error>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        // SAFETY: the caller holds the region.
        unsafe { self.machine().leave(mode, false, &self.occupancy, host) };
        self.report(result)
    }

    /// Does what has to come before a caller hears `result`.
    pub(super) fn report(&self, result: Result<Outcome, Error>) -> Result<Outcome, Error> {
        if result == Err(Error::Closed) {
            self.outwait_closer();
        }
        result
    }

    #[inline(never)]
    unsafe fn enter_slowly(
        &self,
        request: Erased<'_>,
        tried: Tried,
        role: Role,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        if tried != Tried::Testing && self.my_hold().is_some() {
            return Err(Error::Deadlock);
        }
        if terms.mode == Mode::Read && !matches!(self.machine(), Machine::Relay(_)) {
            return Err(Error::Unsupported);
        }
        let attempt = |request: Erased<'_>| {
            let mut call = self.call(request, terms, host);
            let mut start =
                if tried == Tried::Testing { Start::GuardFalse } else { Start::Outside };
            // SAFETY: the caller's promise, and `start` says whether this thread holds the region.
            unsafe {
                if tried == Tried::Nothing && self.machine().try_take(terms.mode) {
                    match call.take_turn(terms.mode) {
                        Some(Ok(Outcome::Inside)) => return Ok(Outcome::Inside),
                        Some(failure) => return self.step_back(terms.mode, failure, host),
                        None => start = Start::GuardFalse,
                    }
                }
                self.occupancy.begin_wait();
                let result = terms.using_token(|| self.wait(&mut call, start));
                // The leaver has counted a served call out, and the region may be gone.
                if result != Ok(Outcome::Served) {
                    call.end_wait();
                }
                result
            }
        };
        let watched = tried == Tried::Nothing && watch::is_on(self);
        let result =
            if watched { watch::enter(self, request, terms, attempt) } else { attempt(request) };
        if result == Ok(Outcome::Inside) {
            self.occupancy.set_role(terms.mode, role);
        }
        result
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
    pub unsafe fn wait_inside(
        &self,
        request: &impl Request,
        terms: Terms<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        let Some((mode, role @ (Role::Entered | Role::Body))) = self.my_hold() else {
            return Err(Error::Deadlock);
        };
        let (terms, request) = (&Terms { mode, ..terms }, Erased::new(request));
        self.occupancy.set_role(mode, Role::Proxy);
        // SAFETY: the caller's promise.
        let result = unsafe {
            let attempt = |request: Erased<'_>| self.step_out_and_back(request, terms, host);
            if watch::is_on(self) {
                watch::wait_inside(self, request, terms, host, attempt)
            } else {
                attempt(request)
            }
        };
        self.occupancy.set_role(mode, role);
        self.report(result)
    }

    /// How a wait from inside ends without stepping out, or `None` if it has to step out.
    ///
    /// # Safety
    ///
    /// As for [`wait_inside`](Self::wait_inside), except that a task may be the holder.
    pub unsafe fn test_inside(
        &self,
        request: &impl Request,
        terms: Terms<'_>,
    ) -> Option<Result<Outcome, Error>> {
        // SAFETY: the caller's promise.
        unsafe { self.call(Erased::new(request), &terms, &Native).test() }
            .map(|end| self.report(end))
    }

    unsafe fn step_out_and_back(
        &self,
        request: Erased<'_>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Outcome, Error> {
        let mut call = self.call(request, terms, host);
        // SAFETY: this thread holds the region, except from a failed wait to the end of the next.
        unsafe {
            if self.machine().is_closed_elsewhere() {
                return Err(Error::Closed);
            }
            if self.machine().is_damaged() {
                return Err(Error::OwnerDied);
            }
            if let Some(result) = call.test() {
                return result;
            }
            self.occupancy.begin_wait();
            let result = terms.using_token(|| {
                let result = self.wait(&mut call, Start::SteppingOut);
                if result == Ok(Outcome::Inside) {
                    return result;
                }
                let terms = &Terms { mode: terms.mode, ..Terms::within(Timeout::NEVER) };
                let mut back = Call { request: Erased::UNGUARDED, terms, returning: true, ..call };
                let returned = self.wait(&mut back, Start::Outside);
                debug_assert_eq!(returned, Ok(Outcome::Inside));
                call.seniority = back.seniority;
                match result {
                    _ if self.machine().is_damaged() => Err(Error::OwnerDied),
                    Err(Error::Timeout) => call.test().unwrap_or(result),
                    _ => result,
                }
            });
            call.end_wait();
            result
        }
    }

    pub(super) fn call<'a, H>(
        &'a self,
        request: Erased<'a>,
        terms: &'a Terms<'a>,
        host: &'a H,
    ) -> Call<'a, H> {
        Call {
            request,
            terms,
            host,
            occupancy: &self.occupancy,
            tally: self.attachment.tally(),
            deadline: Deadline::NEVER,
            returning: false,
            seniority: Seniority::default(),
        }
    }

    /// The one wait path: stints in the engine, with a recess for the host between them.
    #[inline(never)]
    unsafe fn wait(
        &self,
        call: &mut Call<'_, impl Host>,
        mut start: Start,
    ) -> Result<Outcome, Error> {
        let (machine, end) = (self.machine(), call.terms.end());
        let failure = loop {
            call.deadline = end.min(call.host.stint().min(watch::stint(self)).start());
            // SAFETY: the caller vouches for the first `start`, and a timeout leaves us outside.
            match unsafe { machine.wait(call, start) } {
                Ok(entered @ (Outcome::Inside | Outcome::Served)) => return Ok(entered),
                Err(Error::Timeout) if end.has_passed() => break Err(call.terms.expiry()),
                Err(Error::Timeout) if call.host.recess() || call.returning => {
                    start = Start::Outside
                }
                Err(Error::Timeout) => break Ok(Outcome::Failed),
                failure => break failure,
            }
        };
        machine.give_up(call);
        self.report(failure)
    }
}
