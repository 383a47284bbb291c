//! Whether to spin, to yield, or to sleep.
//!
//! A sleep and its wake-up cost as much as a few hundred entries, so a waiter has two chances to
//! avoid one. Before it stands in line it may *poll*: spin or yield, and try again by itself. In
//! line it may yield, and look at its semaphore. Each can also waste the CPU, so the region
//! keeps a few running measures of whether they pay. Each measure recovers or is probed while
//! everybody sleeps, so a region cannot get stuck in the slow way of waiting.
//!
//! The measures are hints. They are updated without locks, and a lost update changes only timing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

use super::waiter::Waiter;
use crate::call::Occupancy;
use crate::sys;
use crate::wait::crowding::{self, Mark};

/// The largest stride, which makes a pause of about 9 µs. `philosophers` gains up to there.
const LONGEST_STRIDE: u32 = 200;

/// Spins that fail while the region stands still run up a debt, as they all do in `one core`. They
/// break even if one in seven succeeds.
const SPIN_FAILED: i8 = 8;
const SPIN_SUCCEEDED: i8 = -48;
const SPIN_DEBT_LIMIT: u8 = 224;

/// In debt, waiters act by the clock, in beats of this many nanoseconds, so that they act together.
/// With longer ones, `batches` is slow to get back to spinning after a preemption.
const BEAT: u64 = 1 << 14;
/// They spin for one beat in this many, to see whether a partner has a core again.
const BEATS_PER_PROBE: u64 = 4;
/// They sleep at once for one beat in this many. Threads that only yield stay on one core for
/// several ticks, as at the start of `buffer-4+4`, but a wake-up moves a thread to an idle one.
const BEATS_PER_SLEEP: u64 = 64;

/// In a crowd, polling pays if arrivals often pass at once. This is two passes for three waits, in
/// 256ths: `batches` has more, and `turns` has fewer.
const PASSES_TO_POLL: u16 = 170;
/// With this many passes for each wait, the region gets on well without its sleepers. Running their
/// bodies would give forks to `philosophers` who have no CPU, and start a convoy.
const PASSES_TO_FLOW: u16 = 32 * 256;

/// A waiter that needs the CPU to enter yields only in a line this short. Each yielder delays the
/// heir, and from `turns-8` on, sleeping is faster.
const SHORT_LINE: u32 = 4;
/// A region is sluggish if its entries are this many nanoseconds apart while somebody waits, as in
/// `paced`, or if waiters yield in vain, as in `turns-2` on a busy hypervisor. Then they sleep at
/// once, but for about one in twelve.
const SLUGGISH: u64 = 50_000;
const WAS_SLOW: i8 = 16;
/// Once it is sluggish, the wake-ups themselves are slow, and must not keep it so.
const WAS_SLOW_AGAIN: i8 = 2;
const YIELDED_IN_VAIN: i8 = 48;
const SLEPT_BRIEFLY: i8 = -4;
const NEEDED_NO_SLEEP: i8 = -32;
const SLUGGISHNESS_LIMIT: u8 = 128;

#[repr(C)]
pub(super) struct Pacing {
    /// Bodies that have ended. Only the holder writes it, so it is exact.
    exits: AtomicU32,
    /// A moving average, in 256ths, of the entries that pass at once between two that wait.
    passes: AtomicU16,
    /// The low byte of `exits` at the last wait, plus the entries since that had to wait.
    accounted: AtomicU8,
    /// How many entries others made during recent spins.
    stride: AtomicU8,
    spin_debt: AtomicU8,
    sluggishness: AtomicU8,
    /// How many more entries may overtake the heir. Only the holder uses it, so it is exact.
    grace: AtomicU16,
}

/// Writes only a change, to leave the cache line with the holder.
fn adjust(measure: &AtomicU8, change: i8) {
    let old = measure.load(Relaxed);
    if old.saturating_add_signed(change) != old {
        measure.store(old.saturating_add_signed(change), Relaxed);
    }
}

impl Pacing {
    pub(super) const fn new() -> Self {
        Self {
            exits: AtomicU32::new(0),
            passes: AtomicU16::new(0),
            accounted: AtomicU8::new(0),
            stride: AtomicU8::new(0),
            spin_debt: AtomicU8::new(0),
            sluggishness: AtomicU8::new(0),
            grace: AtomicU16::new(0),
        }
    }

    #[inline]
    pub(super) fn exits(&self) -> u32 {
        self.exits.load(Relaxed)
    }

    #[inline]
    pub(super) fn count_exit(&self) {
        self.exits.store(self.exits().wrapping_add(1), Relaxed);
    }

    pub(super) fn grant_grace(&self, entries: u16) {
        self.grace.store(entries, Relaxed);
    }

    /// Counts one entry ahead of the heir, and returns whether that was the last.
    #[inline]
    pub(super) fn spend_grace(&self) -> bool {
        let left = self.grace.load(Relaxed).saturating_sub(1);
        self.grant_grace(left);
        left == 0
    }

    pub(super) fn count_wait(&self) {
        let exits = self.exits() as u8;
        // It is just below zero if an entry that had to wait is still inside.
        let passes = Some(exits.wrapping_sub(self.accounted.load(Relaxed))).filter(|&n| n < 250);
        self.accounted.store(exits, Relaxed);
        let sum = 15 * u32::from(self.passes.load(Relaxed)) + 256 * u32::from(passes.unwrap_or(0));
        self.passes.store((sum / 16) as u16, Relaxed);
    }

    pub(super) fn count_late_entry(&self) {
        self.accounted.store(self.accounted.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Learns from a waiter that is about to be woken.
    pub(super) fn count_choice(&self, waiter: &Waiter<'_>) {
        let (joined, now) = (waiter.joined, self.mark());
        let entries = 1 + u64::from(now.exits.wrapping_sub(joined.exits));
        let was_slow = now.time.saturating_sub(joined.time) > entries * SLUGGISH;
        let change = match waiter.yields {
            true if waiter.semaphore.has_sleeper() => YIELDED_IN_VAIN,
            _ if was_slow && self.is_sluggish() => WAS_SLOW_AGAIN,
            _ if was_slow => WAS_SLOW,
            true => NEEDED_NO_SLEEP,
            false => SLEPT_BRIEFLY,
        };
        adjust(&self.sluggishness, change);
    }

    pub(super) fn count_poll_that_paid(&self) {
        adjust(&self.sluggishness, NEEDED_NO_SLEEP);
    }

    /// Learns from a spin that began after `exits`.
    pub(super) fn count_spin(&self, exits: u32, succeeded: bool) {
        // The first entry is the one that was in the way, and says nothing of the pace.
        let entries = self.exits().wrapping_sub(exits).saturating_sub(1).min(LONGEST_STRIDE) as u8;
        let stride = self.stride();
        self.stride.store(entries.max(stride - stride.div_ceil(8)), Relaxed);
        if succeeded {
            adjust(&self.spin_debt, SPIN_SUCCEEDED);
        } else if entries < 8 {
            adjust(&self.spin_debt, SPIN_FAILED);
        }
    }

    pub(super) fn stride(&self) -> u8 {
        self.stride.load(Relaxed)
    }

    pub(super) fn mark(&self) -> Mark {
        Mark { region: self.address(), exits: self.exits(), time: sys::now() }
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.passes.load(Relaxed) >= PASSES_TO_FLOW
    }

    pub(super) fn should_poll(&self, occupancy: &Occupancy) -> bool {
        sys::may_poll()
            && !self.should_sleep(sys::now)
            && (self.passes.load(Relaxed) >= PASSES_TO_POLL || occupancy.calls() <= 2)
    }

    pub(super) fn should_yield_in_line(
        &self,
        now: Mark,
        delegates: bool,
        occupancy: &Occupancy,
    ) -> bool {
        !cfg!(loom)
            && !self.should_sleep(|| now.time)
            && (delegates || occupancy.calls() <= SHORT_LINE)
            && crowding::may_yield(now)
    }

    pub(super) fn should_spin(&self, now: u64) -> bool {
        !cfg!(loom) && (!self.is_in_debt() || (now / BEAT).is_multiple_of(BEATS_PER_PROBE))
    }

    fn should_sleep(&self, now: impl Fn() -> u64) -> bool {
        self.is_sluggish() || self.is_in_debt() && now() / BEAT % BEATS_PER_SLEEP == 1
    }

    fn is_sluggish(&self) -> bool {
        self.sluggishness.load(Relaxed) >= SLUGGISHNESS_LIMIT
    }

    fn is_in_debt(&self) -> bool {
        self.spin_debt.load(Relaxed) >= SPIN_DEBT_LIMIT
    }
}
