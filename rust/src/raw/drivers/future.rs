//! The driver for a Rust future: a task's, with a timer and a watchdog that its executor cannot give it.

#![allow(unsafe_code, reason = "it passes a caller's promises on to a task's wait")]

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::heap::{Bell, Plan};
use super::task::TaskWait;
use super::timer;
use super::watchdog::WatchedBell;
use crate::call::{Error, Executor, Native, Outcome, RawOptions, Request, Wake};
use crate::wait::Deadline;

impl Bell for Arc<WatchedBell> {}

/// Gives up the future's seats and its timer when it is dropped.
struct Watch {
    bell: Arc<WatchedBell>,
    timer: Option<timer::Key>,
}

impl Watch {
    fn set_timer(&mut self, time: Deadline) {
        // One that has gone off is set again, since the look that it was for has been made.
        if let Some(key) = self.timer.take_if(|key| key.time != time || time.has_passed()) {
            timer::cancel(key);
        }
        if self.timer.is_none() && time != Deadline::NEVER {
            let bell = Arc::clone(&self.bell);
            self.timer = Some(timer::set(time, Box::new(move || bell.wake())));
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.set_timer(Deadline::NEVER);
        self.bell.leave();
    }
}

/// One future's wait. Dropping it gives the wait up.
pub(crate) struct FutureWait<R> {
    wait: TaskWait<R, Arc<WatchedBell>>,
    watch: Watch,
}

impl<R: Request> FutureWait<R> {
    /// # Safety
    ///
    /// As for [`TaskWait::new`].
    pub(crate) unsafe fn new(plan: Plan<'_, R>, options: RawOptions<'_>) -> Result<Self, Error> {
        let watched = plan.regions().filter(|_| options.executor == Executor::FUTURES);
        let bell = WatchedBell::new(watched.map(|region| region.occupancy.address()));
        let watch = Watch { bell: Arc::clone(&bell), timer: None };
        // SAFETY: the caller's promise.
        Ok(Self { wait: unsafe { TaskWait::checked(plan, options, bell, &Native) }?, watch })
    }
}

impl<R> FutureWait<R> {
    pub(crate) fn request(&self, index: usize) -> &R {
        self.wait.request(index)
    }

    /// As [`TaskWait::poll`].
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Result<(usize, Outcome), Error>> {
        self.watch.bell.note_answer();
        let poll = self.wait.poll(waker, &Native);
        self.watch.set_timer(if poll.is_ready() { Deadline::NEVER } else { self.wait.next_look() });
        poll
    }
}

impl<R> Drop for FutureWait<R> {
    fn drop(&mut self) {
        self.wait.abandon(&Native);
    }
}
