//! The counts that bound how often a waiter is passed over.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16};

use crate::wait::{Pace, Timeout};

/// After this many losses, a task is *overdue*, and others let it enter first.
pub(super) const OVERDUE: u8 = 2;

/// How long an entrant waits for an overdue task. A loop that polls within this time cannot have its
/// tasks starved, and a task that never comes costs this once.
const TASK_FIRST_NANOS: u64 = 50_000_000;

/// How hard others try to let an overdue task enter first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Urgency {
    /// How often the task has lost.
    pub(crate) losses: u8,
    /// How often the time has been doubled, for a task that needs other regions to come free too.
    pub(crate) doublings: u8,
}

impl Urgency {
    /// Both counts stop here, so that they share a byte.
    const MOST: u8 = 15;

    pub(crate) fn is_overdue(self) -> bool {
        self.losses >= OVERDUE
    }

    /// How long an entrant holds back.
    pub(crate) fn time(self) -> Timeout {
        Timeout::from_nanos(TASK_FIRST_NANOS << self.doublings.min(Self::MOST))
    }

    /// How often a task with no timer yields instead.
    pub(super) fn yields(self) -> u32 {
        4u32.saturating_pow(self.losses.saturating_sub(OVERDUE).into())
    }
}

/// How many entries may overtake an heir that has not lost yet. This many of the shortest entries
/// take about a time slice, so the region seldom stands idle for a thread that has no CPU.
const GRACE: u16 = if cfg!(loom) { 1 } else { 32_768 };

/// Relaxed: only the region's holder writes the grace, and the rest are hints.
#[repr(C)]
pub(super) struct Overtaking {
    /// How many more entries may overtake the heir.
    grace: AtomicU16,
    /// The [`Urgency`] of the overdue task that was invited last.
    urgency: AtomicU8,
    /// How fast running threads go past the waiters. Pollers write this one.
    pub(super) pace: Pace,
}

impl Overtaking {
    pub(super) const fn new() -> Self {
        Self { grace: AtomicU16::new(0), urgency: AtomicU8::new(0), pace: Pace::new() }
    }

    /// Starts the grace of an heir, and returns whether it has any. Each of its `losses` divides
    /// that by 32, so that long bodies cannot make a long wait of it.
    pub(super) fn grant_grace(&self, losses: u8) -> bool {
        let entries = GRACE.checked_shr(5 * u32::from(losses)).unwrap_or(0);
        self.grace.store(entries, Relaxed);
        entries > 0
    }

    /// Counts one entry ahead of the heir, and returns whether that was the last.
    #[inline]
    pub(super) fn spend_grace(&self) -> bool {
        let left = self.grace.load(Relaxed).saturating_sub(1);
        self.grace.store(left, Relaxed);
        left == 0
    }

    pub(super) fn note_overdue_task(&self, Urgency { losses, doublings }: Urgency) {
        self.urgency.store(doublings.min(Urgency::MOST) << 4 | losses.min(Urgency::MOST), Relaxed);
    }

    pub(super) fn urgency(&self) -> Urgency {
        let both = self.urgency.load(Relaxed);
        Urgency { losses: both & Urgency::MOST, doublings: both >> 4 }
    }
}
