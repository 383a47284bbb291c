//! A task enters several regions together. While it is pending it holds none of them.

#![allow(unsafe_code, reason = "a caller's promises become a request, and keep a token in place")]

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::joint::{self, FalseAt, Holds, Tester, try_take};
use super::listening::InLine;
use crate::call::{
    Call, Ended, Erased, Error, Hold, Host, Outcome, Request, Seniority, Span, Subscription, Terms,
    WakerSlot,
};
use crate::engines::EngineRef;
use crate::engines::relay::{Relay, TaskWait, Urgency};
use crate::raw::region::RawRegion;
use crate::raw::task::give_to_task;
use crate::wait::{Deadline, Timeout};
use crate::watch::{self, SeveralWatched};

fn relay(region: &RawRegion) -> &Relay {
    let EngineRef::Relay(relay) = region.engine_ref() else { unreachable!("it has been checked") };
    relay
}

/// One task's attempt to enter several regions. It has no timer: its owner [abandons](Self::abandon) it
/// in time. Only its own polls run its guard, and forgetting it only leaks.
#[derive(Default)]
pub struct TaskAll {
    /// `Some` from the first poll until the attempt is over.
    attempt: Option<Attempt>,
}

// SAFETY: it is reached through `&mut self`, and what it shares with the regions is locked.
unsafe impl Send for TaskAll {}

struct Attempt {
    /// It points into `slot`, so it is declared, and dropped, first.
    _subscription: Option<Subscription>,
    slot: Arc<WakerSlot>,
    tester: Tester,
    false_at: FalseAt,
    /// One for each region. They listen for a change, or while a region is awaited for a close.
    listeners: Vec<Option<InLine<WakerSlot>>>,
    /// The region that was in the way, by its index, and the task's place in its line.
    awaited: Option<(usize, TaskWait<WakerSlot>, Seniority)>,
    /// Once this is overdue, it has claimed every region but that one (A4).
    urgency: Urgency,
    /// When entrants will have stopped holding back for those claims.
    claims_end: Deadline,
    /// The next poll tests the guard, whether or not a listener has heard anything.
    looks_again: bool,
}

/// What every step of an attempt is given.
struct Context<'a, H> {
    regions: &'a [&'a RawRegion],
    terms: Terms<'a>,
    host: &'a H,
}

impl<'a, H: Host> Context<'a, H> {
    fn new(regions: &'a [&'a RawRegion], terms: Terms<'a>, host: &'a H) -> Self {
        Self { regions, terms: Terms { span: Span::All, ..terms }, host }
    }
}

impl TaskAll {
    /// Enters if it can, and otherwise has `waker` woken when that is worth trying again. With
    /// [`Outcome::Inside`] the task holds each region, and leaves each as usual. The timeout and
    /// deadline in `terms` are the owner's business. If `waker` panics, the attempt is still pending.
    ///
    /// # Safety
    ///
    /// As for [`enter_all`](super::enter_all). Every call on `self` has the same regions and terms,
    /// and the last is a ready poll or an `abandon`.
    pub unsafe fn poll(
        &mut self,
        regions: &[&RawRegion],
        request: &impl Request,
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Result<Outcome, Error>> {
        let cx = Context::new(regions, terms, host);
        let attempt = match &mut self.attempt {
            Some(attempt) => attempt,
            // SAFETY: the caller's promise.
            none => none.insert(unsafe { Attempt::begin(regions, &terms, host) }?),
        };
        attempt.slot.clear();
        // SAFETY: the caller's promise.
        let Poll::Ready(result) = attempt.advance(&cx, unsafe { Erased::new(request) }) else {
            attempt.slot.keep(waker);
            return Poll::Pending;
        };
        let ended = |ended| joint::before_answering(regions.iter().copied(), ended).result();
        let result = result.map_or_else(ended, |()| Ok(Outcome::Inside));
        self.end(&cx);
        Poll::Ready(result)
    }

    /// Gives up an attempt that is pending, and does nothing to any other.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    pub unsafe fn abandon(&mut self, regions: &[&RawRegion], terms: Terms<'_>, host: &impl Host) {
        self.end(&Context::new(regions, terms, host));
    }

    /// How long a task that has a timer should leave it before it [looks again](Self::look_again).
    pub fn patience(&self, regions: &[&RawRegion]) -> Timeout {
        let Some(attempt) = &self.attempt else { return Timeout::NEVER };
        let awaited =
            attempt.awaited.as_ref().map_or(Timeout::NEVER, |(_, wait, _)| wait.patience());
        watch::retest_interval(regions[0]).min(awaited)
    }

    /// Makes the next poll test the guard unprompted, for check mode.
    pub fn look_again(&mut self, _regions: &[&RawRegion]) {
        self.attempt.iter_mut().for_each(|attempt| attempt.looks_again = true);
    }

    fn end(&mut self, cx: &Context<'_, impl Host>) {
        let Some(mut attempt) = self.attempt.take() else { return };
        attempt.stop_listening(cx);
        attempt.drop_claims(cx.regions);
        if let Some((index, mut wait, seniority)) = attempt.awaited.take() {
            let region = cx.regions[index];
            let call = Call { seniority, ..region.call(Erased::UNGUARDED, &cx.terms, cx.host) };
            relay(region).withdraw_task(&call, &mut wait);
            call.end_wait();
        }
        cx.regions.iter().for_each(|region| region.occupancy.end_wait(false));
        attempt.slot.clear();
    }
}

impl Attempt {
    /// # Safety
    ///
    /// The token outlives the attempt.
    unsafe fn begin(
        regions: &[&RawRegion],
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Self, Error> {
        joint::check_count(regions.len(), terms)?;
        joint::sorted(regions, true)?;
        regions.iter().for_each(|region| region.occupancy.begin_wait());
        let slot = Arc::new(WakerSlot::new());
        Ok(Self {
            // SAFETY: the caller's promise, and the slot is on the heap.
            _subscription: terms.token.map(|token| unsafe { Subscription::new(token, &slot) }),
            slot,
            tester: Tester { watched: SeveralWatched::begin(regions.iter().copied(), None, host) },
            false_at: FalseAt::default(),
            listeners: regions.iter().map(|_| None).collect(),
            awaited: None,
            urgency: Urgency::default(),
            claims_end: Deadline::NEVER,
            looks_again: false,
        })
    }

    fn advance(
        &mut self,
        cx: &Context<'_, impl Host>,
        guard: Erased<'_>,
    ) -> Poll<Result<(), Ended>> {
        let Context { regions, terms, host } = cx;
        terms.check_token()?;
        let is_quiet = |it: &Option<InLine<_>>| it.as_ref().is_some_and(|it| !it.has_heard());
        let looks_again = std::mem::take(&mut self.looks_again);
        if !looks_again && self.awaited.is_none() && self.listeners.iter().all(is_quiet) {
            return Poll::Pending;
        }
        loop {
            let mut order = regions.to_vec();
            let first = match self.take_awaited(cx, guard)? {
                Poll::Pending => return Poll::Pending,
                Poll::Ready(first) => first.inspect(|(index, _)| order.swap(0, *index)),
            };
            let mut holds = Holds::none(&order);
            first.into_iter().for_each(|(_, hold)| holds.add(hold));
            self.stop_listening(cx);
            let has_claims = self.urgency.is_overdue();
            let busy = holds.take_rest(|region| match has_claims {
                true => relay(region).take_claimed(&region.occupancy),
                false => try_take(region),
            });
            if let Some(busy) = busy {
                self.await_region(regions, busy);
                holds.release(*host);
                continue;
            }

            self.drop_claims(regions);
            let holds = holds.reordered(regions);
            let tested = self.tester.test(&holds, guard, terms, &self.false_at);
            if tested == Ok(true) {
                holds.begin_body(&self.tester, false, |hold| give_to_task(hold, *host));
                return Poll::Ready(Ok(()));
            }
            let mut each = holds.each().enumerate();
            let listening = tested.and_then(|_| {
                each.try_for_each(|(index, (_, hold))| self.listen(cx, index, guard, Some(&hold))) // A1
            });
            drop(each);
            holds.release(*host);
            return listening.map_or_else(|ended| Poll::Ready(Err(ended)), |()| Poll::Pending);
        }
    }

    /// Takes the region that was in the way, if there is one.
    fn take_awaited<'a>(
        &mut self,
        cx: &Context<'a, impl Host>,
        guard: Erased<'_>,
    ) -> Result<Poll<Option<(usize, Hold<'a>)>>, Ended> {
        let Some((index, wait, seniority)) = &mut self.awaited else {
            return Ok(Poll::Ready(None));
        };
        let (index, terms) = (*index, Terms { only_if: false, ..cx.terms });
        let region = cx.regions[index];
        let mut call =
            Call { seniority: *seniority, ..region.call(Erased::UNGUARDED, &terms, cx.host) };
        // SAFETY: an unguarded call has no request to keep alive.
        let poll = unsafe { relay(region).poll(&mut call, wait, &self.slot) };
        *seniority = call.seniority;
        if let Poll::Ready(taken) = poll {
            let hold = taken?;
            call.end_wait();
            self.awaited = None;
            return Ok(Poll::Ready(Some((index, hold))));
        }
        for other in (0..cx.regions.len()).filter(|&other| other != index) {
            if self.listeners[other].as_ref().is_none_or(InLine::has_heard) {
                self.listen(cx, other, guard, None)?;
            }
        }
        Ok(Poll::Pending)
    }

    /// Makes `busy` the region to wait for, and claims the others if the task has failed often enough.
    fn await_region(&mut self, regions: &[&RawRegion], busy: &RawRegion) {
        if self.urgency.is_overdue() {
            relay(busy).drop_claim();
        }
        self.urgency.losses = self.urgency.losses.saturating_add(1);
        if self.claims_end.has_passed() {
            (self.urgency.doublings, self.claims_end) =
                (self.urgency.doublings + 1, Deadline::NEVER);
        }
        for (index, &region) in regions.iter().enumerate() {
            if std::ptr::eq(region, busy) {
                region.occupancy.begin_wait();
                let seniority = Seniority { since: None, losses: self.urgency.losses };
                self.awaited = Some((index, TaskWait::new(), seniority));
            } else if self.urgency.is_overdue() {
                relay(region).claim(self.urgency);
                self.claims_end = self.claims_end.min(self.urgency.time().start());
            }
        }
    }

    fn drop_claims(&mut self, regions: &[&RawRegion]) {
        self.claims_end = Deadline::NEVER;
        if std::mem::take(&mut self.urgency).is_overdue() {
            regions.iter().for_each(|region| relay(region).drop_claim());
        }
    }

    fn listen(
        &mut self,
        cx: &Context<'_, impl Host>,
        index: usize,
        guard: Erased<'_>,
        hold: Option<&Hold<'_>>,
    ) -> Result<(), Ended> {
        let region = cx.regions[index];
        let call = region.call(guard, &cx.terms, cx.host);
        let listener = InLine::start(relay(region), call, hold, &self.slot)?;
        self.listeners[index]
            .replace(listener)
            .into_iter()
            .for_each(|old| old.stop(region, cx.host));
        Ok(())
    }

    fn stop_listening(&mut self, cx: &Context<'_, impl Host>) {
        for (listener, region) in self.listeners.iter_mut().zip(cx.regions) {
            listener.take().into_iter().for_each(|listener| listener.stop(region, cx.host));
        }
    }
}
