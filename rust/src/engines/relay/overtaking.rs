//! The counts that bound how often a waiter is passed over.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16};

use crate::wait::Pace;

/// After this many losses, a task is *overdue*, and others let it enter first.
pub(super) const OVERDUE: u8 = 2;

/// How many entries may overtake an heir that has not lost yet. This many of the shortest entries
/// take about a time slice, so the region seldom stands idle for a thread that has no CPU.
const GRACE: u16 = if cfg!(loom) { 1 } else { 32_768 };

/// Relaxed: only the region's holder writes these.
#[repr(C)]
pub(super) struct Overtaking {
    /// How many more entries may overtake the heir.
    grace: AtomicU16,
    /// The losses of the overdue task that was invited last.
    task_losses: AtomicU8,
    /// How fast running threads go past the waiters. Pollers write this one.
    pub(super) pace: Pace,
}

impl Overtaking {
    pub(super) const fn new() -> Self {
        Self { grace: AtomicU16::new(0), task_losses: AtomicU8::new(0), pace: Pace::new() }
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

    pub(super) fn note_overdue_task(&self, losses: u8) {
        self.task_losses.store(losses, Relaxed);
    }

    /// How often that task has lost since it became overdue.
    pub(super) fn overdue_task_losses(&self) -> u8 {
        self.task_losses.load(Relaxed).saturating_sub(OVERDUE)
    }
}
