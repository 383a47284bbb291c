//! Who would notice a death while the waiters for fields sleep long. It keeps S6.
//!
//! A body may die, and so may the one waiter that its exit wakes. So before a body starts, some
//! other waiter has to be on its way to the region, or be the *lookout*, which sleeps for one short
//! nap and then looks. A waiter that arrives or is woken, and cannot go, becomes the lookout. In a
//! quiet region there is none, and everybody sleeps long.
//!
//! | bits | |
//! |---|---|
//! | 0-1 | how many waiters are known to be on their way |
//! | 2 | there is a lookout |
//! | 3-31 | the millisecond at which all that becomes void |
//!
//! Relaxed throughout, as the rest of the board is.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// docs/processes.md promises that a death holds others up for this many nanoseconds at most.
pub(super) const NAP: u64 = 50_000_000;

const COMING: u32 = 3;
const POSTED: u32 = 4;
const TIME_SHIFT: u32 = 3;

fn stamp(time: u64) -> u32 {
    ((time / 1_000_000) as u32) << TIME_SHIFT
}

#[derive(Default)]
#[repr(transparent)]
pub(super) struct Lookout(AtomicU32);

/// One waiter's time as the lookout.
#[derive(Clone, Copy)]
pub(super) struct Duty(u32);

impl Lookout {
    fn live(&self, now: u64) -> Option<u32> {
        let word = self.0.load(Relaxed);
        let left = (word >> TIME_SHIFT << TIME_SHIFT).wrapping_sub(stamp(now));
        (1..=stamp(NAP)).contains(&left).then_some(word)
    }

    /// Whether somebody is going to look at the region within a nap.
    pub(super) fn is_covered(&self, now: u64) -> bool {
        self.live(now).is_some_and(|word| word & (COMING | POSTED) != 0)
    }

    pub(super) fn is_posted(&self, now: u64) -> bool {
        self.live(now).is_some_and(|word| word & POSTED != 0)
    }

    /// Whether there is a lookout that has been asleep for about `time` or longer.
    pub(super) fn has_slept_for(&self, time: u64, now: u64) -> bool {
        self.is_posted(now) && !self.is_posted(now + NAP - time)
    }

    /// Call when a waiter has been woken.
    pub(super) fn expect_one(&self, now: u64) {
        let word = self.live(now).unwrap_or(stamp(now + NAP));
        if word & POSTED == 0 && word & COMING != COMING {
            self.0.store(word + 1, Relaxed);
        }
    }

    /// Call when a waiter that was woken has come, or has given up.
    pub(super) fn arrive(&self) {
        let one_less = |word| (word & COMING != 0).then(|| word - 1);
        _ = self.0.fetch_update(Relaxed, Relaxed, one_less);
    }

    /// Makes the caller the lookout for one nap, unless there is one.
    pub(super) fn volunteer(&self, now: u64) -> Option<Duty> {
        let duty = Duty(stamp(now + NAP) | POSTED);
        let is_needed = !self.is_posted(now);
        is_needed.then(|| self.0.store(duty.0, Relaxed)).map(|()| duty)
    }

    pub(super) fn stand_down(&self, duty: Duty) {
        _ = self.0.compare_exchange(duty.0, 0, Relaxed, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::{Lookout, NAP};

    #[test]
    fn a_lookout_or_a_woken_waiter_covers_the_region_for_one_nap_at_most() {
        let (lookout, now) = (Lookout::default(), 7 * NAP);
        assert!(!lookout.is_covered(now));
        let duty = lookout.volunteer(now).unwrap();
        assert!(lookout.volunteer(now).is_none());
        assert!(lookout.is_covered(now + NAP / 2) && !lookout.is_covered(now + 2 * NAP));
        lookout.stand_down(duty);
        assert!(!lookout.is_covered(now));

        lookout.expect_one(now);
        assert!(lookout.is_covered(now) && !lookout.is_covered(now + 2 * NAP));
        lookout.arrive();
        assert!(!lookout.is_covered(now));
    }
}
