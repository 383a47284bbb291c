//! A thread chooses one of several regions: it looks at each, and polls them, before it stands in line.

#![allow(unsafe_code, reason = "a caller's promise becomes a request")]

use super::choose_line::{Arms, Ending, Line, Looked};
use super::joint::{self, FalseAt, Tester};
use super::sleeper::Sleeper;
use crate::call::{Ended, Error, Host, Outcome, Request, Role, Seniority, Span, Terms};
use crate::raw::fairness::{Insistence, Rotation};
use crate::raw::region::RawRegion;
use crate::raw::waiting::Tried;
use crate::wait::Timeout;
use crate::watch::SeveralWatched;

/// Waits until one of `count` arms can enter its region, and says which. With [`Outcome::Inside`] the
/// calling thread holds that region, in `role`. With [`Outcome::Failed`], that arm's guard failed or the
/// host ended the call. No leaver is in any guard once this returns.
///
/// A closed region's arm drops out, and so with `only_if` does one whose guard is false.
///
/// # Safety
///
/// `arm(i)` gives the same region each time, and a request for it as [`RawRegion::enter`] takes one.
#[inline]
pub unsafe fn choose<'r, R: Request + Copy>(
    count: usize,
    arm: impl Fn(usize) -> (&'r RawRegion, R),
    role: Role,
    terms: Terms<'_>,
    host: &impl Host,
) -> Result<(usize, Outcome), Error> {
    joint::check_count(count, &terms)?;
    (0..count).try_for_each(|index| joint::check_region(arm(index).0, false))?;
    terms.check_token()?;

    let (order, plain) = (Rotation::next(count), Terms::within(Timeout::NEVER));
    for index in order.arms() {
        let (region, request) = arm(index);
        // SAFETY: the caller's promise.
        match unsafe { region.try_at_once(&request, role, &plain) } {
            Ok(()) => return Ok((index, Outcome::Inside)), // C1
            Err(Tried::Testing(hold)) => region.engine_ref().leave(hold, false, host),
            Err(Tried::Failing(hold)) => {
                return Ok((index, region.step_back(hold, Ended::Failed, host).result()?));
            }
            Err(Tried::Taking) if index != order.first => {}
            Err(Tried::Taking | Tried::Nothing) => break,
        }
    }
    // SAFETY: the caller's promise.
    unsafe { choose_slowly(&(&arm as &dyn Fn(_) -> _), order, role, &terms, host) }
}

/// # Safety
///
/// As for [`choose`].
#[inline(never)]
unsafe fn choose_slowly<'r, R: Request + Copy>(
    arm: &impl Fn(usize) -> (&'r RawRegion, R),
    order: Rotation,
    role: Role,
    terms: &Terms<'_>,
    host: &impl Host,
) -> Result<(usize, Outcome), Error> {
    let regions = order.arms().map(|index| arm(index).0);
    let tester = Tester { watched: SeveralWatched::begin(regions.clone(), Some(terms), host) };
    // SAFETY: the caller's promise.
    let arms = &unsafe { Arms::new(arm, order, tester, role) };
    let (index, result) = Sleeper::run(regions, Span::Any, terms, host, |sleeper| {
        let ending = insist(arms, sleeper).or_else(|| poll(arms, sleeper));
        ending.unwrap_or_else(|| Line::wait(arms, sleeper))
    });
    Ok((index, result.map_or_else(Ended::result, |()| Ok(Outcome::Inside))?))
}

/// Looks at each arm, and gives the first a chance even if its region is busy (C3).
fn insist<'r, R: Request + Copy>(
    arms: &Arms<'_, impl Fn(usize) -> (&'r RawRegion, R)>,
    sleeper: &Sleeper<'_, impl Host>,
) -> Option<Ending> {
    let (first, terms) = (arms.order.first, &sleeper.terms);
    let region = arms.region(first);
    let mut taken = joint::try_take(region);
    let is_due = taken.is_none() && arms.order.arms().nth(1).is_some();
    if let Some(insistence) = is_due.then(|| Insistence::begin(region)).flatten() {
        let result =
            sleeper.take(region, insistence.deadline(), terms.token, &mut Seniority::default());
        insistence.end(region, result.is_ok());
        if matches!(result, Err(Ended::Failed)) {
            return Some((first, Err(Ended::Failed)));
        }
        taken = result.ok();
    }
    arms.order.arms().find_map(|index| match arms.look(index, taken.take(), terms, sleeper.host) {
        Looked::Ends(result) => Some((index, result)),
        _ => None,
    })
}

/// Looks again after each body, for as long as that is likely to pay.
fn poll<'r, R: Request + Copy>(
    arms: &Arms<'_, impl Fn(usize) -> (&'r RawRegion, R)>,
    sleeper: &Sleeper<'_, impl Host>,
) -> Option<Ending> {
    let regions = arms.order.arms().map(|index| arms.region(index));
    let is_open = |region: &RawRegion| !region.occupancy.is_closed();
    if sleeper.terms.only_if || sleeper.check_limits().is_err() || !regions.clone().any(is_open) {
        return None;
    }
    let (exits, all_false_at) = (|| joint::exits(regions.clone()), FalseAt::default());
    sleeper.poller(arms.region(0))?.until(sleeper.terms.deadline, exits, |_| {
        if all_false_at.replace(Some(exits())) == all_false_at.get() {
            return None;
        }
        arms.order.arms().find_map(|index| {
            match arms.look(index, None, &sleeper.terms, sleeper.host) {
                Looked::Ends(result) => return Some((index, result)),
                Looked::Busy => all_false_at.set(None),
                Looked::False(()) | Looked::DropsOut(_) => {}
            }
            None
        })
    })
}
