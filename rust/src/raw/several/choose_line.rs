//! A choosing thread's arms, and its wait in the line of each.
//!
//! On `relay` an arm is a task's entry, so leavers test its guard, and choosing threads take turns.
//! On `rem` only the thread itself may test it, so it listens for each body there.

#![allow(
    unsafe_code,
    reason = "a caller's promise becomes a request, and a task's hold a thread's"
)]

use std::sync::Arc;
use std::task::{Poll, Waker};

use super::joint::{self, FalseAt, Holds, Tester, try_take};
use super::listening::OnRem;
use super::sleeper::Sleeper;
use crate::call::{
    Ended, Erased, Error, Hold, Host, Mode, Outcome, Request, Role, Seniority, Terms,
};
use crate::raw::fairness::Rotation;
use crate::raw::region::RawRegion;
use crate::raw::revocable::Revocable;
use crate::raw::task::TaskEntry;
use crate::wait::Timeout;

/// A thread can sleep on one of `rem`'s semaphores only. While several of its regions there are held, it
/// goes from one to the next after this long.
const VISIT: Timeout = Timeout::from_nanos(1_000_000);

/// The arm that a call ends on, and whether it is inside there.
pub(super) type Ending = (usize, Result<(), Ended>);

pub(super) struct Arms<'a, A> {
    arm: &'a A,
    pub(super) order: Rotation,
    tester: Tester,
    role: Role,
}

/// What a look at one arm found.
pub(super) enum Looked<F = ()> {
    /// The call is over: it is inside that region, or has failed.
    Ends(Result<(), Ended>),
    False(F),
    Busy,
    DropsOut(Error),
}

impl<F> From<Ended> for Looked<F> {
    fn from(ended: Ended) -> Self {
        match ended {
            Ended::Error(error @ (Error::Closed | Error::GuardFalse)) => Self::DropsOut(error),
            _ => Self::Ends(Err(ended)),
        }
    }
}

impl<'a, 'r, R: Request + Copy, A: Fn(usize) -> (&'r RawRegion, R)> Arms<'a, A> {
    /// # Safety
    ///
    /// As for [`choose`](super::choose).
    #[inline]
    pub(super) unsafe fn new(arm: &'a A, order: Rotation, tester: Tester, role: Role) -> Self {
        Self { arm, order, tester, role }
    }

    #[inline]
    pub(super) fn region(&self, index: usize) -> &'r RawRegion {
        (self.arm)(index).0
    }

    /// Tests an arm, if its region is free or has been `taken` already.
    #[inline]
    pub(super) fn look(
        &self,
        index: usize,
        taken: Option<Hold<'r>>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Looked {
        self.look_then(index, taken, &FalseAt::default(), terms, host, |_, _| Ok(()))
    }

    /// The same, with something to do before the region is given up if the guard is false.
    #[inline]
    fn look_then<F>(
        &self,
        index: usize,
        taken: Option<Hold<'r>>,
        false_at: &FalseAt,
        terms: &Terms<'_>,
        host: &impl Host,
        if_false: impl FnOnce(Erased<'_>, &Hold<'_>) -> Result<F, Error>,
    ) -> Looked<F> {
        let (region, request) = (self.arm)(index);
        let Some(hold) = taken.or_else(|| try_take(region)) else {
            let is_closed = region.occupancy.is_closed();
            return if is_closed { Looked::DropsOut(Error::Closed) } else { Looked::Busy };
        };
        // SAFETY: the promise made to `new`.
        let guard = unsafe { Erased::new(&request) };
        let mut holds = Holds::none(std::slice::from_ref(&region));
        holds.add(hold);
        let looked = match self.tester.test(&holds, guard, terms, false_at) {
            Ok(true) => {
                holds.begin_body(&self.tester, true, |hold| hold.give_to_caller(self.role)); // C1
                return Looked::Ends(Ok(()));
            }
            Ok(false) => {
                let (_, hold) = holds.each().next().expect("it has just been added");
                if_false(guard, &hold).map_or_else(Looked::DropsOut, Looked::False)
            }
            Err(ended) => ended.into(),
        };
        holds.release(host);
        looked
    }
}

/// Where one arm stands.
enum Place<'a, R: Copy> {
    Relay(TaskEntry<Revocable<R>>),
    /// It listens while its guard is known to be false, and otherwise has yet to get the region.
    Rem {
        listening: Option<OnRem<'a>>,
        false_at: FalseAt,
        seniority: Seniority,
    },
    Out,
}

pub(super) struct Line<'a, 'b, A, R: Copy, H> {
    arms: &'a Arms<'a, A>,
    sleeper: &'a Sleeper<'b, H>,
    /// The alarm hears of the caller's token, so these have none.
    terms: Terms<'b>,
    waker: Waker,
    places: Vec<Place<'a, R>>,
    /// What the call says once every arm has dropped out.
    last_word: Error,
}

impl<'a, 'b, 'r: 'a, A, R, H> Line<'a, 'b, A, R, H>
where
    A: Fn(usize) -> (&'r RawRegion, R),
    R: Request + Copy,
    H: Host,
{
    /// Waits until an arm has entered, or the call has failed.
    pub(super) fn wait(arms: &'a Arms<'a, A>, sleeper: &'a Sleeper<'b, H>) -> Ending {
        let place = |index| match (arms.arm)(index) {
            (region, _) if region.occupancy.flags().is_rem() => {
                let (listening, false_at, seniority) = Default::default();
                Place::Rem { listening, false_at, seniority }
            }
            // SAFETY: `withdraw` revokes it.
            (_, request) => Place::Relay(TaskEntry::new(unsafe { Revocable::new(request) }, false)),
        };
        let mut line = Self {
            arms,
            sleeper,
            terms: Terms { token: None, ..sleeper.terms },
            waker: Arc::clone(sleeper.alarm()).into(),
            places: (0..arms.order.arms().count()).map(place).collect(),
            last_word: Error::Closed,
        };
        let ending = line.wait_for_any();
        (0..line.places.len()).for_each(|index| line.withdraw(index)); // C2
        ending
    }

    fn wait_for_any(&mut self) -> Ending {
        let (first, mut visits) = (self.arms.order.first, 0);
        let fail = |ended: Ended| (first, Err(ended));
        loop {
            self.sleeper.alarm().reset();
            if let Err(error) = self.sleeper.terms.check_token() {
                return fail(error.into());
            }
            if let Some(ending) = self.arms.order.arms().find_map(|index| self.advance(index, None))
            {
                return ending;
            }
            if self.places.iter().all(|place| matches!(place, Place::Out)) {
                let regions = self.arms.order.arms().map(|index| self.arms.region(index));
                return fail(joint::before_answering(regions, self.last_word.into()));
            }
            if let Err(error) = self.sleeper.check_limits() {
                return fail(error.into());
            }
            visits += 1;
            match self.sleep(visits) {
                Ok(Some(ending)) => return ending,
                Ok(None) => {}
                Err(ended) => return fail(ended),
            }
        }
    }

    /// Tries an arm, if anything has happened there, and has the alarm tell when to try it again.
    fn advance(&mut self, index: usize, taken: Option<Hold<'r>>) -> Option<Ending> {
        let (arms, sleeper, region) = (self.arms, self.sleeper, self.arms.region(index));
        let looked = match &mut self.places[index] {
            Place::Out => return None,
            Place::Relay(entry) => {
                // SAFETY: the promise made to `Arms::new`, and `withdraw` abandons the entry.
                match unsafe { entry.poll(region, self.terms, &self.waker, sleeper.host) } {
                    Poll::Pending => Looked::False(()),
                    Poll::Ready(Ok(Outcome::Inside)) => {
                        // SAFETY: the entry has just entered.
                        unsafe { region.take_from_task(Mode::Write, arms.role) }; // C1
                        Looked::Ends(Ok(()))
                    }
                    Poll::Ready(Ok(_)) => Ended::Failed.into(),
                    // The call looks at its other arms before it gives up.
                    Poll::Ready(Err(Error::Timeout)) => Looked::Busy,
                    Poll::Ready(Err(error)) => Ended::from(error).into(),
                }
            }
            Place::Rem { listening, false_at, .. } => {
                let is_unchanged = false_at.get() == Some(region.engine_ref().exits());
                if listening.is_some() && is_unchanged && !region.occupancy.is_closed() {
                    return None;
                }
                *listening = None;
                let listen = |guard: Erased<'_>, hold: &Hold<'_>| {
                    let call = sleeper.call(region, guard);
                    *listening = Some(OnRem::start(region, call, hold, sleeper.alarm())?);
                    Ok(())
                };
                arms.look_then(index, taken, false_at, &sleeper.terms, sleeper.host, listen)
            }
        };
        match looked {
            Looked::Ends(result) => return Some((index, result)),
            Looked::DropsOut(error) => {
                self.withdraw(index);
                self.last_word = if error == Error::Closed { self.last_word } else { error };
            }
            Looked::False(()) | Looked::Busy => {}
        }
        None
    }

    /// Sleeps until something happens. If a region on `rem` is held, it sleeps in the line for that.
    fn sleep(&mut self, visits: usize) -> Result<Option<Ending>, Ended> {
        let (arms, sleeper) = (self.arms, self.sleeper);
        arms.tester.watched.iter().for_each(|watched| watched.waits_for_guard(arms.region(0)));
        let (mut time, mut held) = (sleeper.wake_time(arms.region(0)), Vec::new());
        for (index, place) in self.places.iter_mut().enumerate() {
            match place {
                Place::Relay(entry) => time = time.min(entry.patience(arms.region(index)).start()),
                Place::Rem { listening: None, seniority, .. } => held.push((index, seniority)),
                _ => {}
            }
        }
        if held.is_empty() {
            sleeper.sleep(time);
        } else {
            let time = if held.len() > 1 { time.min(VISIT.start()) } else { time };
            let (index, seniority) = held.swap_remove(visits % held.len());
            match sleeper.take(arms.region(index), time, Some(sleeper.alarm()), seniority) {
                Ok(hold) => match self.advance(index, Some(hold)) {
                    None => {}
                    ending => return Ok(ending),
                },
                Err(Ended::Failed) => return Err(Ended::Failed),
                Err(_) => {}
            }
        }
        if sleeper.is_pause_due() {
            self.step_aside();
            sleeper.pause()?;
        }
        Ok(None)
    }

    fn step_aside(&mut self) {
        for (index, place) in self.places.iter_mut().enumerate() {
            match place {
                // SAFETY: these are the region and the terms that it was polled with.
                Place::Relay(entry) => unsafe {
                    entry.step_aside(self.arms.region(index), self.terms, self.sleeper.host)
                },
                Place::Rem { listening, .. } => *listening = None,
                Place::Out => {}
            }
        }
    }

    fn withdraw(&mut self, index: usize) {
        if let Place::Relay(mut entry) = std::mem::replace(&mut self.places[index], Place::Out) {
            // SAFETY: these are the region and the terms that it was polled with.
            unsafe { entry.abandon(self.arms.region(index), self.terms, self.sleeper.host) };
            entry.request().permit.revoke(self.sleeper.host);
            if cfg!(loom) {
                // Loom does not see the entry's `Arc` order the last use of the permit before its drop.
                std::mem::forget(entry);
            }
        }
    }
}
