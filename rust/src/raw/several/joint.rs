//! Holding several regions at once, and testing a guard on them.

#![allow(unsafe_code, reason = "one proof stands for the holds of several regions")]

use std::cell::Cell;

use crate::call::{Ended, Erased, Error, Goal, Hold, Host, Mode, Role, Terms};
use crate::raw::region::RawRegion;
use crate::watch::SeveralWatched;

/// How many regions one call can name. Each of its attempts visits them all.
pub const MOST_REGIONS: usize = 1024;

pub(super) fn check_count(count: usize, terms: &Terms<'_>) -> Result<(), Error> {
    match count {
        1..=MOST_REGIONS if terms.mode == Mode::Write => Ok(()),
        1..=MOST_REGIONS => Err(Error::Unsupported),
        _ => Err(Error::Invalid),
    }
}

/// Why this thread cannot wait for `region` among others, if it cannot. Another task may be inside.
#[inline]
pub(super) fn check_region(region: &RawRegion, is_task: bool) -> Result<(), Error> {
    let flags = region.occupancy.flags();
    // No process can listen on a shared region and on others at once.
    if flags.is_shared() || is_task && flags.is_rem() {
        return Err(Error::Unsupported);
    }
    match region.my_hold() {
        Some((_, role)) if !is_task && role as u8 != 9 => Err(Error::Deadlock),
        _ => Ok(()),
    }
}

/// `regions` in the order of their addresses, if they can be entered together.
#[inline(never)]
pub(super) fn sorted<'r>(
    regions: &[&'r RawRegion],
    is_task: bool,
) -> Result<Vec<&'r RawRegion>, Error> {
    let mut sorted = regions.to_vec();
    sorted.sort_unstable_by_key(|region| region.occupancy.address());
    if sorted.windows(2).any(|pair| std::ptr::eq(pair[0], pair[1])) {
        return Err(Error::Invalid);
    }
    regions.iter().try_for_each(|region| check_region(region, is_task)).map(|()| sorted)
}

/// It changes whenever a body ends in one of `regions`.
pub(super) fn exits<'r>(regions: impl Iterator<Item = &'r RawRegion>) -> u32 {
    regions.fold(0, |sum, region| sum.wrapping_add(region.engine_ref().exits()))
}

/// The proof that this thread holds and occupies the first so many of some regions.
#[must_use = "the regions stay held"]
pub(super) struct Holds<'s, 'a> {
    regions: &'s [&'a RawRegion],
    count: usize,
}

impl<'s, 'a> Holds<'s, 'a> {
    #[inline]
    pub(super) fn none(regions: &'s [&'a RawRegion]) -> Self {
        Self { regions, count: 0 }
    }

    /// Adds the hold of the next region.
    #[inline]
    pub(super) fn add(&mut self, hold: Hold<'_>) {
        debug_assert!(std::ptr::eq(hold.occupancy(), &self.regions[self.count].occupancy));
        hold.occupy();
        hold.end();
        self.count += 1;
    }

    /// Adds regions for as long as `take` gets them, and returns the first that it does not.
    #[inline]
    pub(super) fn take_rest(
        &mut self,
        take: impl Fn(&'a RawRegion) -> Option<Hold<'a>>,
    ) -> Option<&'a RawRegion> {
        while let Some(&region) = self.regions.get(self.count) {
            let Some(hold) = take(region) else { return Some(region) };
            self.add(hold);
        }
        None
    }

    /// The same proof, once it is complete, for the same regions in another order.
    pub(super) fn reordered<'b>(self, regions: &'b [&'b RawRegion]) -> Holds<'b, 'b> {
        debug_assert!(self.count == self.regions.len() && self.count == regions.len());
        Holds { regions, count: self.count }
    }

    /// Lends out each hold in turn.
    #[inline]
    pub(super) fn each(&self) -> impl Iterator<Item = (&'a RawRegion, Hold<'a>)> {
        // SAFETY: this thread holds each of them, and only one who uses up `self` gives one up.
        let hold = |region: &'a RawRegion| unsafe { Hold::new(&region.occupancy, Mode::Write) };
        self.regions[..self.count].iter().map(move |&region| (region, hold(region)))
    }

    /// Gives up the regions, with no body run (A2).
    #[inline(never)]
    pub(super) fn release(self, host: &impl Host) {
        self.each().for_each(|(region, hold)| region.engine_ref().leave(hold, false, host));
    }

    /// Passes each hold to the caller by `give`.
    #[inline]
    pub(super) fn begin_body(self, tester: &Tester, is_thread: bool, give: impl Fn(Hold<'a>)) {
        for (region, hold) in self.each() {
            tester.watched.iter().for_each(|watched| watched.entered(region, is_thread));
            give(hold);
        }
    }
}

#[inline]
pub(super) fn try_take(region: &RawRegion) -> Option<Hold<'_>> {
    region.engine_ref().try_take(Mode::Write, &region.occupancy)
}

/// Tests one call's guards, and tells the `watch` layer.
pub(super) struct Tester {
    pub(super) watched: Option<SeveralWatched>,
}

/// The count of [`exits`] at which a guard was last found false.
pub(super) type FalseAt = Cell<Option<u32>>;

impl Tester {
    /// Whether the call may stay inside all of `holds`. `false` means that it goes on waiting.
    #[inline]
    pub(super) fn test(
        &self,
        holds: &Holds<'_, '_>,
        request: Erased<'_>,
        terms: &Terms<'_>,
        false_at: &FalseAt,
    ) -> Result<bool, Ended> {
        let regions = holds.regions.iter().copied();
        if regions.clone().any(|region| region.occupancy.is_closed()) {
            return Err(Error::Closed.into());
        }
        terms.check_token()?;
        let Some((first, hold)) = holds.each().next().filter(|_| request.goal != Goal::Always)
        else {
            return Ok(true);
        };
        let watched = self.watched.iter().flat_map(|it| regions.clone().map(move |on| (it, on)));
        watched.clone().for_each(|(watched, region)| watched.before_test(region));
        let passes = request.test(&hold);
        watched.for_each(|(watched, region)| watched.after_test(region));

        if passes.ok_or(Ended::Failed)? {
            if let Some(watched) = &self.watched
                && false_at.get() == Some(exits(regions))
            {
                watched.turned_true_unprompted(first, request.label);
            }
            return Ok(true);
        }
        if terms.only_if {
            return Err(Error::GuardFalse.into());
        }
        false_at.set(Some(exits(regions)));
        Ok(false)
    }
}

/// Does what has to come before a caller hears how its call ended, which may make it free a region.
pub(super) fn before_answering<'r>(
    regions: impl Iterator<Item = &'r RawRegion>,
    ended: Ended,
) -> Ended {
    regions.fold(ended, |ended, region| region.before_answering(ended))
}
