//! The regions that one call may name, and the test of a guard that is about all of them.

#![allow(unsafe_code, reason = "one proof stands for the holds of several regions")]

use std::cell::Cell;

use crate::call::{Ended, Erased, Error, Goal, Hold, Mode, RawOptions, Role};
use crate::raw::region::RawRegion;
use crate::raw::sorting::in_order;
use crate::watch::SeveralWatched;

/// How many regions one call can name. Each of its attempts visits them all.
pub const MOST_REGIONS: usize = 1024;

pub(crate) fn check_count(count: usize, options: &RawOptions<'_>) -> Result<(), Error> {
    match count {
        1..=MOST_REGIONS if options.mode == Mode::Write => Ok(()),
        1..=MOST_REGIONS => Err(Error::Unsupported),
        _ => Err(Error::Invalid),
    }
}

/// Why this thread cannot wait for `region` as a task or among others, if it cannot. Another task may
/// be inside.
#[inline]
pub(crate) fn check_region(region: &RawRegion, is_task: bool) -> Result<(), Error> {
    // No process can listen on a shared region and on others at once.
    if region.occupancy.flags().is_shared() || is_task && !region.engine_ref().has_line() {
        return Err(Error::Unsupported);
    }
    match region.my_hold() {
        Some((_, role)) if role != Role::Task || !is_task => Err(Error::Deadlock),
        _ => Ok(()),
    }
}

/// `regions` in the order in which every call takes them, unless one is named twice. Those that can only
/// be claimed by holding them come last.
#[inline(never)]
pub(crate) fn in_taking_order<'r>(regions: &[&'r RawRegion]) -> Result<Vec<&'r RawRegion>, Error> {
    let key = |it: &&RawRegion| (!it.engine_ref().has_line(), it.occupancy.address() as u64);
    let order = in_order(&mut regions.iter().map(key));
    let regions: Vec<_> = order.into_iter().map(|index| regions[index]).collect();
    let has_twins = regions.windows(2).any(|pair| std::ptr::eq(pair[0], pair[1]));
    if has_twins { Err(Error::Invalid) } else { Ok(regions) }
}

/// It changes whenever a body ends in one of `regions`.
pub(crate) fn exits<'r>(regions: impl Iterator<Item = &'r RawRegion>) -> u32 {
    regions.fold(0, |sum, region| sum.wrapping_add(region.engine_ref().exits()))
}

/// A guard that only its own caller tests. It tells the `watch` layer of each test.
pub(crate) struct JointGuard<'a> {
    request: Erased<'a>,
    watched: Option<SeveralWatched>,
    /// The count of [`exits`] at which it was last found false.
    false_at: Cell<Option<u32>>,
    /// That was before its wait was made, and the wait has yet to look.
    is_fresh: Cell<bool>,
}

impl<'a> JointGuard<'a> {
    #[inline]
    pub(crate) fn new(request: Erased<'a>, watched: Option<SeveralWatched>) -> Self {
        Self::resumed(request, watched, None)
    }

    /// One that goes on from the [parts](Self::into_parts) of another.
    #[inline]
    pub(crate) fn resumed(
        request: Erased<'a>,
        watched: Option<SeveralWatched>,
        false_at: Option<u32>,
    ) -> Self {
        Self { request, watched, false_at: false_at.into(), is_fresh: false_at.is_some().into() }
    }

    pub(crate) fn into_parts(self) -> (Option<SeveralWatched>, Option<u32>) {
        (self.watched, self.false_at.get())
    }

    pub(super) fn request(&self) -> Erased<'a> {
        self.request
    }

    pub(crate) fn was_false_at(&self, exits: u32) -> bool {
        self.false_at.get() == Some(exits)
    }

    /// Call before waiting for it to turn true.
    pub(crate) fn note_wait(&self, first: &RawRegion) {
        self.watched.iter().for_each(|watched| watched.waits_for_guard(first));
    }

    /// Whether the call may stay inside. `false` means that it goes on waiting.
    ///
    /// # Safety
    ///
    /// These are the guard's regions, and this thread holds each, with a share at least.
    #[inline]
    pub(crate) unsafe fn test<'r>(
        &self,
        regions: impl Iterator<Item = &'r RawRegion> + Clone,
        options: &RawOptions<'_>,
    ) -> Result<bool, Ended> {
        if regions.clone().any(|region| region.occupancy.is_closed()) {
            return Err(Error::Closed.into());
        }
        options.check_token()?;
        let Some(first) = regions.clone().next().filter(|_| self.request.goal != Goal::Always)
        else {
            return Ok(true);
        };
        if self.is_fresh.take() && self.was_false_at(exits(regions.clone())) {
            return Ok(false);
        }
        let watched = self.watched.iter().flat_map(|it| regions.clone().map(move |on| (it, on)));
        watched.clone().for_each(|(watched, region)| watched.before_test(region));
        // SAFETY: the caller's promise.
        let passes = self.request.test(&unsafe { Hold::new(&first.occupancy, Mode::Read) });
        watched.for_each(|(watched, region)| watched.after_test(region));

        if passes.ok_or(Ended::Failed)? {
            if let Some(watched) = &self.watched
                && self.was_false_at(exits(regions))
            {
                watched.turned_true_unprompted(first, self.request.label);
            }
            return Ok(true);
        }
        if options.only_if {
            return Err(Error::GuardFalse.into());
        }
        if regions.clone().any(RawRegion::is_drained) {
            return Err(Error::Closed.into());
        }
        self.false_at.set(Some(exits(regions)));
        Ok(false)
    }
}
