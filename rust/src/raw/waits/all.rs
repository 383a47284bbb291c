//! The wait for several regions together. While it is pending it is inside none of them.
//!
//! - A1 (no lost wake-up): its guard is tested with every region held, and it listens on each region
//!   before it gives that one up.
//! - A2 (no echo): a call that has only tested gives its regions up as unchanged, which wakes no listener.
//! - A3 (no deadlock): it waits for one region with no more than claims on the others. Those lapse, and
//!   an older call goes ahead of them. A claim on `rem` is its baton and has no age, so where that is
//!   involved, a call that waits for another's claim makes none itself.
//! - A4 (no starvation): once it has lost, it claims all its regions. Each time that it has to begin again
//!   its claims last twice as long, so in the end they outlast any body.
//! - A5 (readers): beside readers it tests its guard with a share, and keeps them out only if that is true.

#![allow(unsafe_code, reason = "it vouches for the holds under which its guard is tested")]

use std::task::Poll;

use super::joint_guard::JointGuard;
use super::one::{Context, One};
use crate::call::{Ended, Erased, Error, Host, Mode, RawOptions};
use crate::sys;

pub(crate) struct All<'r> {
    guard: JointGuard<'r>,
    /// The entry that was in the way, unless the guard was false.
    awaited: Option<usize>,
}

impl<'r> All<'r> {
    pub(crate) fn new(guard: JointGuard<'r>) -> Self {
        Self { guard, awaited: None }
    }

    pub(super) fn poll(
        &mut self,
        entries: &mut [One<'r>],
        cx: &Context<'_, impl Host>,
    ) -> Poll<Result<(), Ended>> {
        if !self.has_news(entries, cx) {
            return Poll::Pending;
        }
        let result = self.try_or_wait(entries, cx);
        if result == Ok(true) {
            return Poll::Ready(Ok(()));
        }
        entries.iter_mut().for_each(|one| one.let_go(cx)); // A2
        result.map_or_else(|ended| Poll::Ready(Err(ended)), |_| Poll::Pending)
    }

    fn has_news(&self, entries: &mut [One<'r>], cx: &Context<'_, impl Host>) -> bool {
        let any = |entries: &mut [One<'r>]| {
            self.awaited.is_some_and(|index| entries[index].place.is_kept())
                || entries.iter_mut().any(|one| one.has_news(cx))
        };
        any(entries) || {
            entries.iter_mut().for_each(|one| one.look(cx));
            any(entries)
        }
    }

    /// `Ok(true)` means that it is inside. Otherwise it may still have holds to give up.
    fn try_or_wait(
        &mut self,
        entries: &mut [One<'r>],
        cx: &Context<'_, impl Host>,
    ) -> Result<bool, Ended> {
        let busy = entries.iter_mut().position(|one| {
            one.at_place(cx, |place, call, hold| {
                *hold = place.take(call);
                hold.is_none()
            })
        });
        let is_shared = |one: &One<'_>| one.hold.as_ref().is_some_and(|it| it.mode() == Mode::Read);
        let regions = entries.iter().map(|one| one.region);
        let awaited = match busy {
            Some(_) if regions.clone().any(|region| region.occupancy.is_closed()) => {
                return Err(Error::Closed.into());
            }
            Some(_) => busy,
            // SAFETY: it has just taken each of them.
            None if unsafe { self.guard.test(regions, &cx.options) }? => {
                let with_readers = entries.iter().position(is_shared);
                if with_readers.is_none() {
                    return Ok(true);
                }
                with_readers
            }
            None => None,
        };
        if cx.reason_to_stop().is_some() {
            return Ok(false);
        }
        // It has one age in every line, so that no two calls wait for each other.
        let since = entries.iter().find_map(|one| one.seniority.since).unwrap_or_else(sys::now);
        entries.iter_mut().for_each(|one| one.seniority.since = Some(since));
        let cx = &cx.with_options(RawOptions { only_if: false, ..cx.options });
        match awaited {
            Some(index) => self.wait_for_region(index, busy.is_none(), entries, cx)?,
            None => {
                self.guard.note_wait(entries[0].region);
                entries.iter_mut().try_for_each(|one| self.listen(one, true, cx))?; // A1
                // Asked after listening: the closer either finds this call, or has been seen here.
                if entries.iter().any(|one| one.region.is_drained()) {
                    return Err(Error::Closed.into());
                }
            }
        }
        self.awaited = awaited;
        Ok(false)
    }

    fn wait_for_region(
        &self,
        awaited: usize,
        is_guard_true: bool,
        entries: &mut [One<'r>],
        cx: &Context<'_, impl Host>,
    ) -> Result<(), Ended> {
        let is_owed = |one: &One<'_>| one.place.is_kept() || one.region.engine_ref().is_fair();
        let has_moved = self.awaited != Some(awaited);
        let was_woken = self.awaited.is_some_and(|index| {
            has_moved || entries[index].place.has_claim() || entries[index].has_news(cx)
        });
        let has_lost = was_woken || entries.iter().any(is_owed);
        // A claim that has lapsed is not made again while the same holder is in the way, since that
        // holder may be waiting for the claimed region (A3).
        let renews = has_lost && (has_moved || !entries[awaited].place.has_claim());
        let lapses = entries.iter().map(|one| one.seniority.lapses).max().unwrap_or(0);
        let in_the_way = entries[awaited].region;
        let is_behind_a_call = in_the_way.is_kept_for_a_call();
        for (index, one) in entries.iter_mut().enumerate() {
            let goes_by_age = [in_the_way, one.region].iter().all(|it| it.engine_ref().has_line());
            let may_claim = goes_by_age || !is_behind_a_call; // A3
            one.seniority.lapses = if renews { lapses } else { one.seniority.lapses };
            let is_awaited = index == awaited;
            let spares_readers = !is_guard_true && one.region.engine_ref().readers() > 0; // A5
            one.look(cx);
            let wants_claim = one.place.has_claim() || renews && !spares_readers;
            if has_lost && is_awaited || wants_claim && (is_awaited || may_claim) {
                one.seniority.losses = one.seniority.losses.saturating_add(1);
                one.at_place(cx, |place, call, hold| place.claim(call, is_awaited, hold))?; // A4
            } else if is_awaited {
                one.line_up(cx)?;
            } else {
                // A body there may make the guard false again, which lets readers in.
                self.listen(one, is_guard_true, cx)?;
            }
        }
        Ok(())
    }

    /// Listens for the region's close, and perhaps for its next body. Dumps show the guard.
    fn listen(
        &self,
        one: &mut One<'r>,
        for_body: bool,
        cx: &Context<'_, impl Host>,
    ) -> Result<(), Error> {
        let exits = for_body.then(|| one.region.engine_ref().exits());
        one.request = self.guard.request();
        let result = one.at_place(cx, |place, call, hold| place.listen(call, exits, hold.as_ref()));
        one.request = Erased::UNGUARDED;
        result
    }
}
