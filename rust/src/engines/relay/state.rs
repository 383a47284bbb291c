//! The state word, whose bits the engine's front page explains.
//!
//! Only the steps in this file change who holds the region, so in this engine only they make a [`Hold`]
//! or use one up. The other bits are *notes*, which the rest of the engine sets and clears as it likes.

#![allow(unsafe_code, reason = "taking the region makes the proof of holding it")]

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::call::{Hold, Mode, Occupancy};
use crate::sys;
use crate::sys::atomics::{AtomicU32, const_fn};

pub(super) const HELD: u32 = 1;
pub(super) const QUEUED: u32 = 1 << 1;
pub(super) const WAKING: u32 = 1 << 2;
pub(super) const RESERVED: u32 = 1 << 3;
pub(super) const UNTESTED: u32 = 1 << 4;
pub(super) const STALE: u32 = 1 << 5;
pub(super) const WRITER_WAITS: u32 = 1 << 6;
pub(super) const CLAIMED: u32 = 1 << 7;
pub(super) const TURN_OUT: u32 = 1 << 8;
pub(super) const POSTED: u32 = 1 << 9;
pub(super) const ONE_READER: u32 = 1 << 10;

/// The notes that make an entrant look at the queue before it takes the region.
pub(super) const GATES: u32 = CLAIMED | TURN_OUT;

/// The notes that make a leaver do a round, unless there is an heir.
pub(super) const DUE: u32 = STALE | UNTESTED | CLAIMED | POSTED;

const NOTES: u32 = (ONE_READER - 1) & !HELD;

/// `state` with the notes of `next`.
fn with_notes(state: u32, next: u32) -> u32 {
    state & !NOTES | next & NOTES
}

pub(super) fn has_room(state: u32, mode: Mode) -> bool {
    with_holder(state, mode).is_some()
}

/// `state` with one more holder, if there is room for one in `mode`.
#[inline(always)]
fn with_holder(state: u32, mode: Mode) -> Option<u32> {
    match mode {
        Mode::Write => (state & HELD == 0).then_some(state | HELD),
        // Shares that are forgotten could otherwise make the count wrap around.
        Mode::Read if state & HELD == 0 || state >= ONE_READER => {
            (state | HELD).checked_add(ONE_READER)
        }
        Mode::Read => None,
    }
}

#[repr(transparent)]
pub(super) struct State(AtomicU32);

impl State {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(AtomicU32::new(0))
        }
    }

    #[inline]
    pub(super) fn load(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// What to expect of the state, which is `usual` if no call waits. A load just after an atomic
    /// step on the same word costs a third as much as the step.
    #[inline(always)]
    pub(super) fn guess(&self, usual: u32, occupancy: &Occupancy) -> u32 {
        if !cfg!(loom) && occupancy.seems_unwanted() {
            return usual;
        }
        sys::seldom();
        self.load()
    }

    pub(super) fn is_free(&self) -> bool {
        // Acquire: pairs with `release`, for a caller that then frees the region.
        self.0.load(Acquire) & HELD == 0
    }

    pub(super) fn set(&self, notes: u32) {
        self.0.fetch_or(notes & NOTES, Relaxed);
    }

    pub(super) fn clear(&self, notes: u32) {
        self.0.fetch_and(!(notes & NOTES), Relaxed);
    }

    /// Changes the notes as `step` says, and returns whether it agreed to.
    pub(super) fn update(&self, step: impl Fn(u32) -> Option<u32>) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |state| Some(with_notes(state, step(state)?))).is_ok()
    }

    /// Takes the region, if the state is still `expected` and has room.
    #[inline(always)]
    pub(super) fn try_take<'r>(
        &self,
        expected: u32,
        mode: Mode,
        occupancy: &'r Occupancy,
    ) -> Option<Hold<'r>> {
        // Acquire: pairs with `release` and `give_up_share`.
        self.0.compare_exchange(expected, with_holder(expected, mode)?, Acquire, Relaxed).ok()?;
        // SAFETY: that step took it.
        Some(unsafe { Hold::new(occupancy, mode) })
    }

    /// Changes the notes as `step` says, and takes the region too if it names a mode. Nothing
    /// happens if it refuses, or if there is no room in that mode.
    #[inline]
    pub(super) fn update_and_take<'r>(
        &self,
        occupancy: &'r Occupancy,
        step: impl Fn(u32) -> Option<(u32, Option<Mode>)>,
    ) -> Option<Hold<'r>> {
        let mut taken = None;
        let take = |state| {
            let (next, mode) = step(state)?;
            taken = mode;
            mode.map_or(Some(state), |mode| with_holder(state, mode))
                .map(|held| with_notes(held, next))
        };
        // Acquire: pairs with `release` and `give_up_share`.
        self.0.fetch_update(Acquire, Relaxed, take).ok()?;
        // SAFETY: that step took it.
        taken.map(|mode| unsafe { Hold::new(occupancy, mode) })
    }

    /// Gives up the baton and leaves the notes as in `next`, if the state is still `expected`. If it
    /// is not, this hands the baton back, with the state that it found.
    #[inline(always)]
    pub(super) fn release<'r>(
        &self,
        baton: Hold<'r>,
        expected: u32,
        next: u32,
    ) -> Result<(), (Hold<'r>, u32)> {
        debug_assert_eq!(baton.mode(), Mode::Write);
        // Release: pairs with `try_take`, `update_and_take` and `is_free`.
        match self.0.compare_exchange(expected, next & NOTES, Release, Relaxed) {
            Ok(_) => {
                baton.end();
                Ok(())
            }
            Err(actual) => Err((baton, actual)),
        }
    }

    /// Gives up a share. If it was the last and the waiters need a look, it turns into the baton.
    #[inline]
    pub(super) fn give_up_share<'r>(&self, share: Hold<'r>) -> Option<Hold<'r>> {
        debug_assert_eq!(share.mode(), Mode::Read);
        let keeps_baton = |state| state < 2 * ONE_READER && state & (WAKING | DUE) != 0;
        let leave = |state: u32| match state - ONE_READER {
            others @ ONE_READER.. => Some(others),
            last if keeps_baton(state) => Some(last & !WRITER_WAITS),
            last => Some(last & !(WRITER_WAITS | HELD)),
        };
        // Release: pairs with whoever takes the baton next. Acquire: that may be this thread.
        let kept = self.0.fetch_update(AcqRel, Relaxed, leave).is_ok_and(keeps_baton);
        // SAFETY: it was the last reader and left `HELD` set, so it now holds the region alone.
        kept.then(|| unsafe { Hold::new(share.occupancy(), Mode::Write) })
    }
}
