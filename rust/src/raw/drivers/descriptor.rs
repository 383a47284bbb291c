//! The driver for an event loop that has no futures. It waits as a task does, and enters as a thread.

#![allow(unsafe_code, reason = "it passes a caller's promises on to a task's wait")]

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::heap::Plan;
use super::signal::Signal;
use super::task::TaskWait;
use crate::call::{Error, Mode, Native, Outcome, RawOptions, Request, Role};
use crate::raw::region::RawRegion;
use crate::raw::waits::check_region;
use crate::wait::Deadline;

/// A standing wish to enter. After each entry it waits for the next, until it is dropped.
pub struct LoopWaiter<'a, R: Copy + Request> {
    plan: Plan<'a, R>,
    options: RawOptions<'a>,
    /// The present wait, if there is one.
    wait: Option<TaskWait<R>>,
    signal: Arc<Signal>,
    waker: Waker,
}

impl<'a, R: Copy + Request> LoopWaiter<'a, R> {
    /// A waiter that has not [started](Self::start).
    ///
    /// # Safety
    ///
    /// As for [`RawRegion::enter`], and the waiter is dropped and not forgotten.
    pub unsafe fn new(
        plan: Plan<'a, R>,
        options: RawOptions<'a>,
        signal: Signal,
    ) -> Result<Self, Error> {
        if !plan.regions().all(|it| it.engine_ref().has_line()) || options.mode == Mode::Read {
            return Err(Error::Unsupported);
        }
        let signal = signal.share();
        Ok(Self { plan, options, wait: None, waker: Arc::clone(&signal).into(), signal })
    }

    /// Stands in line without entering. The signal is given as soon as an attempt would not be pending,
    /// which may be during this call. The calling thread may be inside.
    pub fn start(&mut self) {
        self.stop();
        self.signal.take_back();
        match self.begin().map(|wait| self.wait.insert(wait)) {
            Ok(wait) => wait.line_up(&self.waker, &Native),
            Err(_) => self.waker.wake_by_ref(),
        }
        self.expect_next_look();
    }

    fn begin(&self) -> Result<TaskWait<R>, Error> {
        // SAFETY: the promise made to `new`, and `stop` outwaits the leavers.
        unsafe { TaskWait::borrowing(self.plan.clone(), self.options) }
    }

    fn expect_next_look(&self) {
        let Some(wait) = &self.wait else { return };
        self.signal.expect(wait.next_look());
        // With no timer for the end of a claim that holds it back, it looks at each turn of its loop.
        if !self.signal.has_timer() && wait.is_held_back() {
            self.waker.wake_by_ref();
        }
    }

    /// Enters if it can, as the calling thread and in [`Role::Entered`]. It never waits for a region.
    pub fn try_enter(&mut self) -> Poll<Result<(usize, Outcome), Error>> {
        self.plan.regions().try_for_each(|region| check_region(region, true))?;
        let wait = match self.wait.take() {
            Some(wait) => self.wait.insert(wait),
            None => self.wait.insert(self.begin()?),
        };
        self.signal.take_back();
        let Poll::Ready(result) = wait.poll(&self.waker, &Native) else {
            self.expect_next_look();
            return Poll::Pending;
        };
        if let Ok((index, Outcome::Inside)) = result {
            // SAFETY: the wait has just entered these.
            let take = |it: &RawRegion| unsafe { it.take_from_task(Mode::Write, Role::Entered) };
            self.plan.regions_entered(index).for_each(take);
            // The caller's own exit will test the guard, so no item that is left can be forgotten.
            self.start();
        } else {
            self.stop();
            self.signal.expect(Deadline::NEVER);
        }
        Poll::Ready(result)
    }

    fn stop(&mut self) {
        let is_in_guard = |it: &RawRegion| matches!(it.my_hold(), Some((_, Role::Proxy)));
        if let Some(mut wait) = self.wait.take() {
            // The leaver in its guard may be this very thread.
            wait.outwaits_leavers = !self.plan.regions().any(is_in_guard);
            wait.abandon(&Native);
        }
    }

    /// When the present wait ends.
    pub fn deadline(&self) -> Deadline {
        self.wait.as_ref().map_or(Deadline::NEVER, TaskWait::deadline)
    }

    /// The number of its descriptor, if it has one.
    pub fn descriptor(&self) -> Option<i32> {
        self.signal.number()
    }
}

impl<R: Copy + Request> Drop for LoopWaiter<'_, R> {
    /// It waits for its own guard or callback, if another thread is in one just now.
    fn drop(&mut self) {
        self.signal.end();
        self.stop();
    }
}
