//! An async task's way into a region.

#![allow(unsafe_code, reason = "a caller's promises become a request and a hold")]

use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use super::entry::test;
use super::region::RawRegion;
use crate::call::{
    Call, Erased, Error, Hold, Host, Mode, Outcome, Request, Role, Runtime, Seniority,
    Subscription, Terms, Wake, WakerSlot,
};
use crate::engines::EngineRef;
use crate::engines::relay::{Relay, TaskWait};
use crate::sys::races;
use crate::wait::Timeout;
use crate::watch::{self, Watched};

pub(super) fn give_to_task(hold: Hold<'_>, host: &impl Host) {
    // A runtime's tasks stay on their loop's thread.
    hold.give_to_task(host.runtime() != Runtime::NATIVE);
}

/// What a leaver may be using when the task walks away, and so is on the heap.
struct Task<R> {
    /// It borrows `request`, so it is declared, and dropped, first.
    watched: OnceLock<Watched<'static>>,
    request: R,
    waker: WakerSlot,
}

impl<R> Wake for Task<R> {
    fn wake(&self) {
        self.waker.wake();
    }
}

impl<R> Drop for Task<R> {
    fn drop(&mut self) {
        races::acquire(self);
    }
}

/// One task's attempt to enter. It has no timer: its owner [abandons](Self::abandon) it in time.
///
/// Forgetting one leaks it. A leaver may then still evaluate its request, but only while the region
/// stays at its address.
pub struct TaskEntry<R> {
    /// It points into `task`, so it is declared, and dropped, first.
    subscription: Option<Subscription>,
    task: Arc<Task<R>>,
    wait: TaskWait<Task<R>>,
    /// `Some` from the first poll until the attempt is over.
    seniority: Option<Seniority>,
    returning: bool,
}

// SAFETY: a request may be evaluated and dropped on any thread that uses the region, by the promise
// made to `poll`. The rest is reached through `&mut self`, or under a lock.
unsafe impl<R> Send for TaskEntry<R> {}

impl<R: Request> TaskEntry<R> {
    /// An attempt that has not started. One that is `returning` to a body is not stopped by close.
    pub fn new(request: R, returning: bool) -> Self {
        let task = Arc::new(Task { watched: OnceLock::new(), request, waker: WakerSlot::new() });
        races::share(&*task);
        Self { subscription: None, task, wait: TaskWait::new(), seniority: None, returning }
    }

    /// The request. Its guard is not running, if the last poll was ready.
    pub fn request(&self) -> &R {
        &self.task.request
    }

    /// Enters if it can, and otherwise has `waker` woken when that is worth trying again. With
    /// [`Outcome::Inside`] the task holds the region. The timeout and deadline in `terms` are the
    /// owner's business. If `waker` panics, the attempt is still pending.
    ///
    /// # Safety
    ///
    /// As for [`RawRegion::enter`]. Every call on `self` has the same region. An attempt keeps its
    /// terms, and ends in a ready poll or an `abandon`. A poll after that begins another.
    /// Any thread may drop the request, and it borrows
    /// nothing but the region's state.
    pub unsafe fn poll(
        &mut self,
        region: &RawRegion,
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Result<Outcome, Error>> {
        let EngineRef::Relay(relay) = region.engine_ref() else {
            return Poll::Ready(Err(Error::Unsupported));
        };
        self.task.waker.clear();
        if self.seniority.is_none() {
            if !host.tells_holders_apart()
                && region.my_hold().is_some_and(|(_, role)| role != Role::Task)
            {
                return Poll::Ready(Err(Error::Deadlock));
            }
            // SAFETY: the caller's promise.
            unsafe { self.begin(region, &terms, host) };
        }
        // SAFETY: the caller's promise.
        let poll = unsafe { self.try_entering(region, relay, &terms, host) };
        if poll.is_pending() {
            self.task.waker.keep(waker);
        }
        poll
    }

    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    unsafe fn begin(&mut self, region: &RawRegion, terms: &Terms<'_>, host: &impl Host) {
        if watch::is_on(region) {
            // SAFETY: the task keeps the request alive for it, and the queue never evaluates a
            // task's request once the region has moved.
            let watched = unsafe {
                Watched::new(region, Erased::new(self.request()), host.locator()).unbound()
            };
            self.task.watched.get_or_init(|| watched).lend();
        }
        // SAFETY: the token outlives the attempt, and the slot is on the heap.
        self.subscription =
            terms.token.map(|token| unsafe { Subscription::new(token, &self.task.waker) });
        self.seniority = Some(Seniority::default());
        region.occupancy.begin_wait();
    }

    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    unsafe fn try_entering(
        &mut self,
        region: &RawRegion,
        relay: &Relay,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Poll<Result<Outcome, Error>> {
        let task = Arc::clone(&self.task);
        // SAFETY: the caller's promise, and the task keeps the request alive while the queue has it.
        let (poll, call) = unsafe {
            let mut call = self.call(&task, region, terms, host);
            (relay.poll(&mut call, &mut self.wait, &task), call)
        };
        self.seniority = Some(call.seniority);
        let result = match std::task::ready!(poll) {
            Ok(hold) => {
                give_to_task(hold, host);
                task.watched.get().inspect(|_| watch::task_entered(region));
                Ok(Outcome::Inside)
            }
            Err(ended) => {
                relay.withdraw_task(&call, &mut self.wait);
                region.before_answering(ended).result()
            }
        };
        self.finish(&call);
        Poll::Ready(result)
    }

    /// Gives up an attempt that is pending, and does nothing to any other. It never waits for the
    /// region, but if the task had been woken it may test other waiters' guards, as a leaver does.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    pub unsafe fn abandon(&mut self, region: &RawRegion, terms: Terms<'_>, host: &impl Host) {
        if let (Some(_), EngineRef::Relay(relay)) = (self.seniority, region.engine_ref()) {
            let task = Arc::clone(&self.task);
            // SAFETY: the caller's promise.
            let call = unsafe { self.call(&task, region, &terms, host) };
            relay.withdraw_task(&call, &mut self.wait);
            self.finish(&call);
            task.waker.clear();
        }
    }

    /// Begins an attempt without entering, and has `waker` woken when a poll is worth making. The
    /// calling thread may be inside.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll), and no attempt is pending.
    pub(super) unsafe fn stand_by(
        &mut self,
        region: &RawRegion,
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) {
        let EngineRef::Relay(relay) = region.engine_ref() else { return };
        let task = Arc::clone(&self.task);
        task.waker.clear();
        // SAFETY: the caller's promise, and the task keeps the request alive while the queue has it.
        unsafe {
            self.begin(region, &terms, host);
            let mut call = self.call(&task, region, &terms, host);
            relay.stand_by(&mut call, &mut self.wait, &task);
            self.seniority = Some(call.seniority);
        }
        task.waker.keep(waker);
    }

    /// Leaves the line until the next poll, and keeps its seniority. Nobody depends on it meanwhile.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    pub(super) unsafe fn step_aside(
        &mut self,
        region: &RawRegion,
        terms: Terms<'_>,
        host: &impl Host,
    ) {
        if let (Some(_), EngineRef::Relay(relay)) = (self.seniority, region.engine_ref()) {
            // SAFETY: the caller's promise.
            let call = unsafe { self.call(&self.task, region, &terms, host) };
            relay.step_aside(&call, &mut self.wait);
        }
    }

    /// How long a task that has a timer should leave it before it [looks again](Self::look_again).
    pub fn patience(&self, region: &RawRegion) -> Timeout {
        watch::retest_interval(region).min(self.wait.patience())
    }

    /// Makes the next poll test the guard unprompted, for check mode. The task keeps its seniority.
    pub fn look_again(&mut self, region: &RawRegion) {
        if let EngineRef::Relay(relay) = region.engine_ref() {
            relay.recall_task(&mut self.wait);
        }
    }

    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    unsafe fn call<'r, 'a, H>(
        &self,
        task: &'a Task<R>,
        region: &'r RawRegion,
        terms: &'a Terms<'a>,
        host: &'a H,
    ) -> Call<'r, 'a, H> {
        // SAFETY: the caller's promise.
        let request = unsafe {
            match task.watched.get() {
                Some(watched) => Erased::new(watched),
                None => Erased::new(&task.request),
            }
        };
        Call {
            returning: self.returning,
            seniority: self.seniority.unwrap_or_default(),
            ..region.call(request, terms, host)
        }
    }

    fn finish(&mut self, call: &Call<'_, '_, impl Host>) {
        (self.subscription, self.seniority, self.wait) = (None, None, TaskWait::new());
        self.task.watched.get().inspect(|watched| watched.take_back());
        call.end_wait();
    }
}

impl RawRegion {
    /// Enters for a task if that can be done at once, with no [`TaskEntry`]. `None` means that
    /// nothing was done.
    ///
    /// # Safety
    ///
    /// As for [`enter`](Self::enter).
    #[inline]
    pub unsafe fn try_enter_task(
        &self,
        request: &impl Request,
        terms: Terms<'_>,
        host: &impl Host,
    ) -> Option<Result<Outcome, Error>> {
        let flags = self.occupancy.flags();
        let is_plain = terms.are_plain() && terms.mode == Mode::Write;
        let engine @ EngineRef::Relay(_) = self.engine_for(flags) else { return None };
        if !is_plain || flags.is_watched() || watch::may_be_on() {
            return None;
        }
        let hold = engine.try_take(Mode::Write, &self.occupancy)?;
        hold.occupy();
        // SAFETY: the caller's promise.
        let test = || unsafe { test(request, &hold) };
        let tested = if self.occupancy.is_closed() { Some(false) } else { test() };
        if tested == Some(true) {
            give_to_task(hold, host);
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

    /// Makes a task the holder, in place of the calling thread.
    ///
    /// # Safety
    ///
    /// This thread holds the region in `mode`, outside any guard, and will not use that hold again.
    /// The engine is `relay`.
    pub unsafe fn pass_to_task(&self, mode: Mode, host: &impl Host) {
        // SAFETY: the caller's promise.
        give_to_task(unsafe { Hold::new(&self.occupancy, mode) }, host);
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
