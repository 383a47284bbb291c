//! A region's optional counters.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// What a region has counted since it was configured to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Bodies started.
    pub entries: u64,
    /// Times that a call stood in line, to sleep until it is woken.
    pub sleeps: u64,
    /// Evaluations of guards and keys.
    pub guard_calls: u64,
}

/// [`Counters`] while they are being counted.
#[derive(Default)]
#[repr(C)]
pub(crate) struct LiveCounters {
    entries: AtomicU64,
    pub(crate) sleeps: AtomicU64,
    guard_calls: AtomicU64,
}

impl LiveCounters {
    pub(super) fn count_entry(&self) {
        self.entries.fetch_add(1, Relaxed);
    }

    pub(super) fn count_guard_call(&self) {
        self.guard_calls.fetch_add(1, Relaxed);
    }

    pub(crate) fn read(&self) -> Counters {
        Counters {
            entries: self.entries.load(Relaxed),
            sleeps: self.sleeps.load(Relaxed),
            guard_calls: self.guard_calls.load(Relaxed),
        }
    }
}
