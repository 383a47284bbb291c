//! One call that did not get in at once, as the engines see it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::error::Error;
use super::hold::Hold;
use super::host::{Host, Runtime};
use super::mode::Mode;
use super::occupancy::Occupancy;
use super::options::{Driver, RawOptions, Span};
use super::outcome::Ended;
use super::request::{Erased, Goal};
use crate::sys;
use crate::wait::{Deadline, Semaphore};

/// Where a call stands when it starts to wait.
pub(crate) enum Start<'r> {
    /// It does not hold the region.
    Outside,
    /// It found its guard false, and changed nothing.
    GuardFalse(Hold<'r>),
    /// It waits from inside a body that may have changed the state.
    SteppingOut(Hold<'r>),
}

/// What a call keeps when it leaves the line and comes back, and from one poll to the next.
#[derive(Clone, Copy, Default)]
pub(crate) struct Seniority {
    /// When it first stood in line, if it has.
    pub(crate) since: Option<u64>,
    /// How often it was woken and still did not get in.
    pub(crate) losses: u8,
    /// How often the region was kept for it, and it did not come in time.
    pub(crate) lapses: u8,
    /// The region counts it among those that stand in line.
    pub(crate) is_in_line: bool,
}

/// What a dump shows of a waiter.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct WaiterInfo {
    /// The thread that made the call, in the form of [`sys::thread_id`].
    pub(crate) thread: usize,
    pub(crate) since: u64,
    /// The request's [label](super::Request::label).
    pub label: usize,
    /// The request's runtime.
    pub runtime: Runtime,
    pub(crate) goal: Goal,
    pub(crate) mode: Mode,
    pub(crate) driver: Driver,
    pub(crate) span: Span,
}

/// A call on a region that lives for `'r`, with arguments that live for `'a`.
pub(crate) struct Call<'r, 'a, H> {
    pub(crate) request: Erased<'a>,
    pub(crate) options: &'a RawOptions<'a>,
    pub(crate) host: &'a H,
    pub(crate) occupancy: &'r Occupancy,
    /// The region's count of sleeps, if it keeps counters.
    pub(crate) sleeps: Option<&'r AtomicU64>,
    /// When the engine stops waiting: at the caller's deadline, or earlier to check for interrupts.
    pub(crate) deadline: Deadline,
    /// It is on its way back into a body, so closing the region does not stop it.
    pub(crate) returning: bool,
    pub(crate) seniority: Seniority,
}

impl<'r, 'a, H: Host> Call<'r, 'a, H> {
    pub(crate) fn with_host<G>(&self, host: &'a G) -> Call<'r, 'a, G> {
        let &Self { request, options, occupancy, sleeps, deadline, returning, seniority, .. } =
            self;
        Call { request, options, host, occupancy, sleeps, deadline, returning, seniority }
    }

    pub(crate) fn is_shut_out(&self) -> bool {
        !self.returning && self.occupancy.is_closed()
    }

    /// Whether it waits for the region only, and fails if its guard is false then.
    pub(crate) fn only_if(&self) -> bool {
        self.options.only_if || self.request.only_if
    }

    /// Why the call must stop waiting, if it must.
    pub(crate) fn reason_to_stop(&self) -> Option<Error> {
        if self.is_shut_out() { Some(Error::Closed) } else { self.own_reason_to_stop() }
    }

    /// The same, without touching the region.
    pub(crate) fn own_reason_to_stop(&self) -> Option<Error> {
        self.options.reason_to_stop(self.deadline)
    }

    /// Counts the call as standing in line from `now`, and about to sleep.
    pub(crate) fn stand_in_line(&mut self, now: u64) {
        self.seniority.since.get_or_insert(now);
        if !std::mem::replace(&mut self.seniority.is_in_line, true) {
            self.occupancy.stand_in_line();
        }
        self.sleeps.map(|sleeps| sleeps.fetch_add(1, Relaxed));
    }

    pub(crate) fn waiter_info(&self, now: u64) -> WaiterInfo {
        let Erased { label, runtime, goal, .. } = self.request;
        let since = self.seniority.since.unwrap_or(now);
        WaiterInfo {
            thread: sys::thread_id(),
            since,
            label,
            runtime,
            goal,
            mode: self.options.mode,
            driver: self.options.driver,
            span: self.options.span,
        }
    }

    /// Lowers `semaphore`, unless the deadline passes, the token is cancelled or `stop` says so.
    pub(crate) fn sleep_on(
        &self,
        semaphore: &Semaphore,
        senior: bool,
        stop: impl Fn() -> bool,
    ) -> bool {
        let Some(token) = self.options.token else {
            return semaphore.lower_unless(self.deadline, senior, stop);
        };
        let stop = || stop() || token.was_cancelled();
        token.interrupting(semaphore, || semaphore.lower_unless(self.deadline, senior, stop))
    }

    /// Whether the call may stay inside. `false` means that it goes on waiting for its guard.
    pub(crate) fn test(&self, hold: &Hold<'_>) -> Result<bool, Ended> {
        if self.is_shut_out() {
            return Err(Error::Closed.into());
        }
        self.options.check_token()?;
        match self.request.test(hold).ok_or(Ended::Failed)? {
            false if self.only_if() => Err(Error::GuardFalse.into()),
            passes => Ok(passes),
        }
    }
}
