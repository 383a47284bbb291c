//! The driver for a Rust future: a task's, with a timer and a watchdog that its executor cannot give it.

#![allow(unsafe_code, reason = "it passes a caller's promises on to a task's wait")]

use std::borrow::Borrow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use super::heap::{Bell, Plan};
use super::task::TaskWait;
use super::{timer, watchdog};
use crate::call::{Error, Executor, Native, Outcome, Request, Terms, Wake, WakerSlot};
use crate::raw::waits::Few;
use crate::wait::Deadline;

/// Wakes a future, and tells the watchdog of each of its regions.
struct WatchedBell {
    slot: Arc<WakerSlot>,
    /// The address of each region and the future's seat there, unless it has promised to come.
    seats: Few<(usize, usize)>,
    /// Relaxed: the slot's lock comes between setting it and the poll that it is meant for.
    is_unanswered: AtomicBool,
}

impl Wake for Arc<WatchedBell> {
    fn wake(&self) {
        self.seats.iter().for_each(|&(region, _)| watchdog::note_wake(region, &self.slot));
        self.is_unanswered.store(true, Relaxed);
        self.slot.wake();
    }
}

impl Bell for Arc<WatchedBell> {}

impl Borrow<WakerSlot> for Arc<WatchedBell> {
    fn borrow(&self) -> &WakerSlot {
        &self.slot
    }
}

/// Gives up the seats and the timer when it is dropped.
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
        let WatchedBell { slot, seats, .. } = &*self.bell;
        seats.iter().for_each(|&(region, seat)| watchdog::remove(region, seat, slot));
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
    pub(crate) unsafe fn new(plan: Plan<'_, R>, terms: Terms<'_>) -> Result<Self, Error> {
        let slot = Arc::new(WakerSlot::new());
        let watched = plan.regions().filter(|_| terms.executor == Executor::FUTURES);
        let addresses = watched.map(|region| region.occupancy.address());
        let seats = addresses.map(|region| (region, watchdog::add(region, &slot))).collect();
        let bell = Arc::new(WatchedBell { slot, seats, is_unanswered: false.into() });
        let watch = Watch { bell: Arc::clone(&bell), timer: None };
        // SAFETY: the caller's promise.
        Ok(Self { wait: unsafe { TaskWait::checked(plan, terms, bell, &Native) }?, watch })
    }
}

impl<R> FutureWait<R> {
    pub(crate) fn request(&self, index: usize) -> &R {
        self.wait.request(index)
    }

    /// As [`TaskWait::poll`].
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Result<(usize, Outcome), Error>> {
        let WatchedBell { slot, seats, is_unanswered } = &*self.watch.bell;
        if is_unanswered.swap(false, Relaxed) {
            seats.iter().for_each(|&(region, _)| watchdog::note_answer(region, slot));
        }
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
