//! A thread chooses one of several regions: it looks at each, and polls them, before it stands in line.

#![allow(unsafe_code, reason = "a caller's promise becomes a request")]

use super::choose_line::{Arms, Ending, Line, Looked};
use super::joint::{self, FalseAt, Tester};
use super::sleeper::Sleeper;
use crate::call::{Ended, Error, Host, Outcome, Request, Role, Seniority, Span, Terms};
use crate::raw::fairness::{Insistence, Rotation};
use crate::raw::region::RawRegion;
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
    let regions = (0..count).map(|index| arm(index).0);
    regions.clone().try_for_each(|region| joint::check_region(region, false))?;
    let tester = Tester { watched: SeveralWatched::begin(regions.clone(), Some(&terms)) };
    // SAFETY: the caller's promise.
    let arms = unsafe { Arms::new(&arm, Rotation::next(count), tester, role) };

    let (first, mut is_first_busy) = (arms.order.first, false);
    let ready = arms.order.arms().find_map(|index| match arms.look(index, None, &terms, host) {
        Looked::Ends(result) => Some(Some((index, result))),
        Looked::Busy if index == first && count > 1 => {
            is_first_busy = true;
            Some(None)
        }
        _ => None,
    });
    let (index, result) = ready.flatten().unwrap_or_else(|| {
        Sleeper::run(regions.clone(), Span::Any, &terms, host, |sleeper| {
            choose_slowly(&arms, is_first_busy, sleeper)
        })
    });
    let ended = |ended| joint::before_answering(regions, ended).result();
    Ok((index, result.map_or_else(ended, |()| Ok(Outcome::Inside))?))
}

#[inline(never)]
fn choose_slowly<'r, R: Request + Copy>(
    arms: &Arms<'_, impl Fn(usize) -> (&'r RawRegion, R)>,
    is_first_busy: bool,
    sleeper: &Sleeper<'_, impl Host>,
) -> Ending {
    let insisted = is_first_busy.then(|| insist(arms, sleeper)).flatten();
    insisted.or_else(|| poll(arms, sleeper)).unwrap_or_else(|| Line::wait(arms, sleeper))
}

/// Gives the first arm a chance though its region is busy (C3), and then looks at the others.
fn insist<'r, R: Request + Copy>(
    arms: &Arms<'_, impl Fn(usize) -> (&'r RawRegion, R)>,
    sleeper: &Sleeper<'_, impl Host>,
) -> Option<Ending> {
    let (first, terms) = (arms.order.first, &sleeper.terms);
    let region = arms.region(first);
    let mut taken = None;
    if let Some(insistence) = Insistence::begin(region) {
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
