//! The driver for a task. Its event loop polls it when it is woken, and when its next look is due.

#![allow(unsafe_code, reason = "a wait outlives the call that makes it")]

use std::borrow::Borrow;
use std::task::{Poll, Waker};

use super::heap::{Begun, Bell, HeapWait, Plan};
use crate::call::{
    Driver, Ended, Error, Host, Native, Outcome, RawOptions, Request, Runtime, Span, Subscription,
    WakerSlot, polling_threads,
};
use crate::raw::waits::{Context, check_region};
use crate::wait::Deadline;
use crate::watch::{self, SeveralWatched};

impl Bell for WakerSlot {}

/// One task's wait. It ends in a ready poll or by being [abandoned](Self::abandon).
///
/// Forgetting one leaks it. A leaver may then still evaluate its requests, but only while their region
/// stays at its address.
pub struct TaskWait<R, B = WakerSlot> {
    /// It points into `heap`, so it is declared, and dropped, first.
    subscription: Option<Subscription>,
    heap: HeapWait<R, B>,
    options: RawOptions<'static>,
    /// When check mode wants its guards tested unprompted.
    retest_at: Deadline,
    pub(super) outwaits_leavers: bool,
    is_over: bool,
}

// SAFETY: a request may be evaluated and dropped on any thread that uses the region, by the promise
// made to `new`. The rest is reached through `&mut self`, or under a lock.
unsafe impl<R, B> Send for TaskWait<R, B> {}

impl<R: Request> TaskWait<R> {
    /// A wait that has begun, and is to be polled next. Its timeout runs from now.
    ///
    /// # Safety
    ///
    /// As for [`RawRegion::enter`](crate::raw::RawRegion::enter), on each thread that polls it. The regions
    /// and the token outlive it, unless it is forgotten. Any thread may drop a request that leavers test,
    /// and such a request borrows nothing but its region's state.
    pub unsafe fn new(
        plan: Plan<'_, R>,
        options: RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Self::checked(plan, options, WakerSlot::new(), host) }
    }

    /// # Safety
    ///
    /// As for `new`, except that a request may borrow what outlives the wait. The caller has seen to it
    /// that the regions take tasks.
    pub(super) unsafe fn borrowing(
        plan: Plan<'_, R>,
        options: RawOptions<'_>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        let wait = unsafe { Self::begin(plan, options, WakerSlot::new(), &Native) }?;
        Ok(Self { outwaits_leavers: true, ..wait })
    }
}

impl<R: Request, B: Bell + Borrow<WakerSlot>> TaskWait<R, B> {
    /// # Safety
    ///
    /// As for [`new`](TaskWait::new).
    pub(super) unsafe fn checked(
        plan: Plan<'_, R>,
        options: RawOptions<'_>,
        bell: B,
        host: &impl Host,
    ) -> Result<Self, Error> {
        for region in plan.regions() {
            match check_region(region, true) {
                // Its thread may have entered since it stepped out, and it has to come back all the same.
                Err(Error::Deadlock) if matches!(plan, Plan::BackInside(..)) => {}
                Err(Error::Deadlock) if host.tells_holders_apart() => {}
                checked => checked?,
            }
        }
        // SAFETY: the caller's promise.
        unsafe { Self::begin(plan, options, bell, host) }
    }

    unsafe fn begin(
        plan: Plan<'_, R>,
        options: RawOptions<'_>,
        bell: B,
        host: &impl Host,
    ) -> Result<Self, Error> {
        let is_pinned = host.runtime() != Runtime::NATIVE;
        let driver = if is_pinned { Driver::PinnedTask } else { Driver::Task };
        let (span, is_inside) = (plan.span(), matches!(plan, Plan::BackInside(..)));
        // Check mode follows a fiber as it does a thread. It knows nothing of what other tasks hold.
        let fibers_options = host.fiber().map(|_| options);
        let is_watched_whole = span == Span::All || span == Span::Any && fibers_options.is_some();
        let watch = || SeveralWatched::begin(plan.regions(), fibers_options.as_ref(), host);
        let begun =
            Begun { watched: is_watched_whole.then(watch).flatten(), order: None, false_at: None };
        let options = RawOptions { driver, span, ..options.starting_now() };
        // SAFETY: the promise made to `new`. The slot is on the heap.
        unsafe {
            let heap = HeapWait::new(plan, &options, begun, bell, host)?;
            if let (Span::One, Some(options), Some(watched)) =
                (span, fibers_options, heap.watched().next())
            {
                watched.before_wait(&options, is_inside, host);
            }
            Ok(Self {
                subscription: options.token.map(|it| Subscription::new(it, heap.bell().borrow())),
                retest_at: watch::retest_interval(heap.wait.first_region()).start(),
                heap,
                options: std::mem::transmute::<RawOptions<'_>, RawOptions<'static>>(options),
                outwaits_leavers: false,
                is_over: false,
            })
        }
    }
}

impl<R, B: Borrow<WakerSlot>> TaskWait<R, B> {
    fn context<'a, H>(&self, host: &'a H) -> Context<'a, H> {
        let Self { options, outwaits_leavers, .. } = *self;
        Context { options, host, until: Deadline::NEVER, outwaits_leavers }
    }

    fn slot(&self) -> &WakerSlot {
        self.heap.bell().borrow()
    }

    /// The request of a choice's arm, or else the only one. No leaver is in it once a poll has named it.
    pub fn request(&self, index: usize) -> &R {
        self.heap.request(index)
    }

    /// Enters if it can, and ends if its time is up. Otherwise it has `waker` woken when another poll is
    /// due. With [`Outcome::Inside`] the task holds its regions, or that of the arm with this index.
    /// If `waker` panics, the wait is still pending.
    ///
    /// # Panics
    ///
    /// If the wait is over.
    pub fn poll(
        &mut self,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Result<(usize, Outcome), Error>> {
        assert!(!self.is_over, "a wait was polled after its end");
        polling_threads::note_poll();
        self.slot().clear();
        let cx = self.context(host);
        if self.retest_at.has_passed() {
            self.heap.wait.pause(&cx);
            self.retest_at = watch::retest_interval(self.heap.wait.first_region()).start();
        }
        let Poll::Ready((index, result)) = self.heap.wait.poll(&cx) else {
            self.slot().keep(waker);
            return Poll::Pending;
        };
        self.finish(&cx, result.err());
        let outcome = result.map_or_else(Ended::result, |()| Ok(Outcome::Inside));
        Poll::Ready(outcome.map(|outcome| (index, outcome)))
    }

    /// In place of the first poll: has `waker` woken when a poll is worth making, without entering.
    pub(super) fn line_up(&mut self, waker: &Waker, host: &impl Host) {
        match self.heap.wait.line_up(&self.context(host)) {
            true => self.slot().keep(waker),
            false => waker.wake_by_ref(),
        }
    }

    /// When it has to be polled even if it is not woken.
    pub fn next_look(&self) -> Deadline {
        let end = if self.is_coming_back() { Deadline::NEVER } else { self.options.deadline };
        end.min(self.retest_at).min(self.heap.wait.next_look())
    }

    pub(super) fn is_held_back(&self) -> bool {
        self.heap.wait.next_look() != Deadline::NEVER
    }

    pub(super) fn deadline(&self) -> Deadline {
        self.options.deadline
    }

    /// Has a wait to come [back inside](Plan::BackInside) wait for the region only, and then end with
    /// [`Error::Cancelled`]. It does nothing to any other. Poll it next.
    pub fn stop_waiting_for_guard(&mut self, host: &impl Host) {
        if !self.is_over {
            self.heap.wait.give_up(&self.context(host), Error::Cancelled.into());
        }
    }

    /// Whether it is a wait to come back inside that has failed or been stopped, and has not arrived.
    pub fn is_coming_back(&self) -> bool {
        !self.is_over && self.heap.wait.is_coming_back()
    }

    /// Gives up, unless it is over. It never waits for a region, but if the task had been woken it may
    /// test other waiters' guards, as a leaver does.
    pub fn abandon(&mut self, host: &impl Host) {
        if !self.is_over {
            self.finish(&self.context(host), None);
            self.slot().clear();
        }
    }

    fn finish(&mut self, cx: &Context<'_, impl Host>, ended: Option<Ended>) {
        (self.is_over, self.subscription) = (true, None);
        self.heap.wait.finish(cx, ended, |region, hold| {
            hold.give_to_task(cx.host.runtime());
            watch::entered(region, false);
        });
        self.heap.take_back_requests();
    }
}
