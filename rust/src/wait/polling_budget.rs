//! Whether polling has lately cost less than the sleeps that it saved.
//!
//! A poll that succeeds earns its budget the cost of a sleep, and every poll is charged what it
//! burnt. A budget that runs dry *rests*: its waiters sleep at once, and each puts a little aside,
//! until there is a stake for another try. The stake doubles each time that it is lost, because some
//! programs gain only once many waiters poll together. So in the long run, polling adds at most a
//! sixteenth to the CPU time that sleeping would have taken.
//!
//! A budget is a hint. It is updated without a lock, and a lost update changes only timing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8};

use super::costs::SLEEP;

/// One poll may burn this many times what it can save. Waits vary, and a limit of once would give up
/// on too many in a region where polling pays on the whole.
pub(super) const PATIENCE: u64 = 3;

/// What a waiter of a resting budget puts aside.
const PUT_ASIDE: i64 = SLEEP as i64 / 16;

/// The largest stake is a few time slices, which is what one yield to a busy thread loses.
const MOST_DOUBLINGS: u8 = 6;

/// The first stake pays for one poll.
const fn stake(doublings: u8) -> i32 {
    ((PATIENCE * SLEEP) as i32) << doublings
}

pub(super) struct Budget {
    /// In nanoseconds. It may be overdrawn by one first stake.
    savings: AtomicI32,
    doublings: AtomicU8,
    is_resting: AtomicBool,
}

impl Budget {
    pub(super) const fn new() -> Self {
        Self {
            savings: AtomicI32::new(0),
            doublings: AtomicU8::new(0),
            is_resting: AtomicBool::new(false),
        }
    }

    /// Whether a waiter may poll. Each wait asks once.
    #[inline(never)]
    pub(super) fn grants_poll(&self) -> bool {
        let is_resting = self.is_resting.load(Relaxed);
        if is_resting && self.add(PUT_ASIDE) >= stake(self.doublings.load(Relaxed)) {
            self.is_resting.store(false, Relaxed);
        }
        !is_resting
    }

    /// Enters a poll that `burnt` this many nanoseconds, and `saved` that many.
    pub(super) fn settle(&self, burnt: u64, saved: u64) {
        if self.is_resting.load(Relaxed) {
            return;
        }
        let savings = self.add(saved as i64 - burnt as i64);
        let doublings = self.doublings.load(Relaxed);
        if savings < -stake(0) {
            self.is_resting.store(true, Relaxed);
            self.doublings.store(MOST_DOUBLINGS.min(doublings + 1), Relaxed);
        } else if doublings > 0 && savings >= 2 * stake(doublings) {
            self.doublings.store(0, Relaxed);
        }
    }

    fn add(&self, change: i64) -> i32 {
        let (old, limit) = (self.savings.load(Relaxed), i64::from(2 * stake(MOST_DOUBLINGS)));
        let new = (i64::from(old) + change).clamp(-limit, limit) as i32;
        // A full budget is left alone, so that its cache line stays shared.
        if new != old {
            self.savings.store(new, Relaxed);
        }
        new
    }
}

#[cfg(test)]
mod tests {
    use super::{Budget, PATIENCE, SLEEP};

    /// How many of `waits` poll, if each poll has this result.
    fn polls(budget: &Budget, waits: u64, burnt: u64, saved: u64) -> u64 {
        let granted = (0..waits).filter(|_| budget.grants_poll());
        granted.map(|_| budget.settle(burnt, saved)).count() as u64
    }

    #[test]
    fn polls_that_never_succeed_add_a_sixteenth_at_most() {
        let (waits, burnt) = (100_000, PATIENCE * SLEEP);
        let polls = polls(&Budget::new(), waits, burnt, 0);
        assert!(polls > 100, "it has stopped trying");
        assert!((polls - 2) * burnt <= waits * SLEEP / 16);
    }

    #[test]
    fn polls_that_succeed_too_late_count_as_losses() {
        assert!(polls(&Budget::new(), 100_000, 2 * SLEEP, SLEEP) < 10_000);
    }

    #[test]
    fn polling_comes_back_for_good_once_it_pays_again() {
        let budget = Budget::new();
        polls(&budget, 100_000, 100 * SLEEP, 0);
        polls(&budget, 10_000, SLEEP / 2, SLEEP);
        assert_eq!(polls(&budget, 10_000, SLEEP / 2, SLEEP), 10_000);
    }
}
