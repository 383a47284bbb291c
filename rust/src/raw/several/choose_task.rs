//! A task chooses one of several regions. It has an ordinary entry in the line of each.

#![allow(unsafe_code, reason = "it passes a caller's promises on to those entries")]

use std::task::{Poll, Waker};

use super::joint;
use crate::call::{Error, Host, Outcome, Request, Span, Terms, contain};
use crate::raw::fairness::{Insistence, Rotation};
use crate::raw::region::RawRegion;
use crate::raw::task::TaskEntry;
use crate::wait::{Deadline, Timeout};

/// One task's choice. It has no timer: its owner [abandons](Self::abandon) it in time.
pub struct TaskChoice<R> {
    arms: Vec<Arm<R>>,
    order: Rotation,
    stage: Stage,
    /// What the call says once every arm has dropped out.
    last_word: Error,
}

struct Arm<R> {
    entry: TaskEntry<R>,
    is_out: bool,
}

#[derive(Clone, Copy)]
enum Stage {
    New,
    /// It waits for the region of its first arm, and not for that arm's guard (C3).
    Insisting(Insistence),
    InEveryLine,
}

type Ending = Result<(usize, Outcome), Error>;

impl<R: Request> TaskChoice<R> {
    /// A choice that has not started, with a request for each arm.
    pub fn new(requests: impl IntoIterator<Item = R>) -> Self {
        let arm = |request| Arm { entry: TaskEntry::new(request, false), is_out: false };
        let arms: Vec<_> = requests.into_iter().map(arm).collect();
        let order = Rotation::next(arms.len());
        Self { arms, order, stage: Stage::New, last_word: Error::Closed }
    }

    /// An arm's request. A leaver may still be in its guard, unless a poll has just named that arm.
    pub fn request(&self, index: usize) -> &R {
        self.arms[index].entry.request()
    }

    /// As [`TaskEntry::poll`], with a result as from [`choose`](super::choose).
    ///
    /// # Safety
    ///
    /// As for [`TaskEntry::poll`], with one of `regions` for each request.
    pub unsafe fn poll(
        &mut self,
        regions: &[&RawRegion],
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Ending> {
        let terms = Terms { span: Span::Any, ..terms };
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(ending) = self.begin(regions, terms, host).transpose() {
                return Poll::Ready(ending);
            }
            let ending = match std::task::ready!(self.insist(regions, terms, waker, host)) {
                Some(ending) => ending,
                None => std::task::ready!(self.poll_arms(regions, terms, waker, host)),
            };
            self.withdraw(regions, terms, host); // C2
            Poll::Ready(ending)
        }
    }

    /// Gives up a choice that is pending, and does nothing to any other.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    pub unsafe fn abandon(&mut self, regions: &[&RawRegion], terms: Terms<'_>, host: &impl Host) {
        // SAFETY: the caller's promise.
        unsafe { self.withdraw(regions, terms, host) }
    }

    /// How long a task that has a timer should leave it before it [looks again](Self::look_again).
    pub fn patience(&self, regions: &[&RawRegion]) -> Timeout {
        let insisting = match self.stage {
            Stage::Insisting(insistence) => insistence.deadline(),
            _ => Deadline::NEVER,
        };
        let of_arms = self.arms.iter().zip(regions).map(|(arm, region)| arm.entry.patience(region));
        of_arms.fold(insisting.remaining().map_or(Timeout::NEVER, Timeout::from), Timeout::min)
    }

    /// Makes the next poll test the guards unprompted, for check mode.
    pub fn look_again(&mut self, regions: &[&RawRegion]) {
        self.arms.iter_mut().zip(regions).for_each(|(arm, region)| arm.entry.look_again(region));
    }

    /// On the first poll, checks the regions, and enters one without standing in any line if it can.
    unsafe fn begin(
        &mut self,
        regions: &[&RawRegion],
        terms: Terms<'_>,
        host: &impl Host,
    ) -> Result<Option<(usize, Outcome)>, Error> {
        if !matches!(self.stage, Stage::New) {
            return Ok(None);
        }
        joint::check_count(regions.len(), &terms)?;
        regions.iter().try_for_each(|region| joint::check_region(region, true))?;
        let first = regions[self.order.first];
        let may_insist = regions.len() > 1 && terms.have_timer(host.runtime()) && first.is_held();
        if let Some(insistence) = may_insist.then(|| Insistence::begin(first)).flatten() {
            self.stage = Stage::Insisting(insistence);
            return Ok(None);
        }
        self.stage = Stage::InEveryLine;
        // SAFETY: the promise made to `poll`.
        let enter = |index: usize| unsafe {
            let result = regions[index].try_enter_task(self.request(index), terms, host)?;
            Some(result.map(|outcome| (index, outcome)))
        };
        self.order.arms().find_map(enter).transpose()
    }

    /// It is ready once the task insists no more, with an ending if the first arm has given one.
    unsafe fn insist(
        &mut self,
        regions: &[&RawRegion],
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Option<Ending>> {
        let Stage::Insisting(insistence) = self.stage else { return Poll::Ready(None) };
        let (first, only_if) = (self.order.first, Terms { only_if: true, ..terms });
        let (entry, region) = (&mut self.arms[first].entry, regions[first]);
        // SAFETY: the promise made to `poll`, and this attempt ends here or in `withdraw`.
        let poll = unsafe { entry.poll(region, only_if, waker, host) };
        if poll.is_pending() && !insistence.deadline().min(terms.end()).has_passed() {
            return Poll::Pending;
        }
        // SAFETY: as above.
        unsafe { entry.abandon(region, only_if, host) };
        insistence.end(region, poll.is_ready());
        self.stage = Stage::InEveryLine;
        let Poll::Ready(Ok(outcome)) = poll else { return Poll::Ready(None) };
        Poll::Ready(Some(Ok((first, outcome))))
    }

    unsafe fn poll_arms(
        &mut self,
        regions: &[&RawRegion],
        terms: Terms<'_>,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Ending> {
        for index in self.order.arms() {
            let Arm { entry, is_out: is_out @ false } = &mut self.arms[index] else { continue };
            // SAFETY: the promise made to `poll`.
            match unsafe { entry.poll(regions[index], terms, waker, host) } {
                Poll::Pending => {}
                Poll::Ready(Err(Error::Closed)) => *is_out = true,
                Poll::Ready(Err(error @ Error::GuardFalse)) => {
                    (*is_out, self.last_word) = (true, error)
                }
                Poll::Ready(result) => return Poll::Ready(result.map(|outcome| (index, outcome))), // C1
            }
        }
        let are_all_out = self.arms.iter().all(|arm| arm.is_out);
        if are_all_out { Poll::Ready(Err(self.last_word)) } else { Poll::Pending }
    }

    /// Each arm ends by dropping a waker. A panic from that must not leave the next arms in line, or
    /// the chosen region held.
    unsafe fn withdraw(&mut self, regions: &[&RawRegion], terms: Terms<'_>, host: &impl Host) {
        for (arm, region) in self.arms.iter_mut().zip(regions) {
            // SAFETY: the promise made to `poll`. Giving up uses only the mode and the executor.
            contain(|| unsafe { arm.entry.abandon(region, terms, host) });
        }
    }
}
