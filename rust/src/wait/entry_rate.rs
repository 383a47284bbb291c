//! How fast others go through a region while a waiter spins.
//!
//! Each look at a region takes its cache line from the holder. Behind a thread in a tight loop, that
//! costs more than the entries themselves, so a waiter looks less often the more it has missed.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::costs::{ENTRY, SLEEP, YIELD};

/// This many entries take half as long as a sleep, so a pause that long still pays at the second try.
const FASTEST: u8 = if SLEEP / 2 / ENTRY < 255 { (SLEEP / 2 / ENTRY) as u8 } else { u8::MAX };

/// The entries that others made during recent spins. It stops at [`FASTEST`].
/// It is a hint, like a budget.
#[repr(transparent)]
pub(crate) struct EntryRate(AtomicU8);

impl EntryRate {
    pub(crate) const fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    /// How long those entries would take with nobody looking on.
    pub(super) fn run_time(&self) -> u64 {
        u64::from(self.0.load(Relaxed)) * ENTRY
    }

    /// Whether some thread enters again and again, with hardly any work in between.
    pub(crate) fn is_tight(&self) -> bool {
        self.run_time() >= YIELD
    }

    /// It rises at once, and falls by an eighth at a time.
    pub(super) fn note(&self, entries: u32) {
        let old = self.0.load(Relaxed);
        let new = (entries.min(FASTEST.into()) as u8).max(old - old.div_ceil(8));
        if new != old {
            self.0.store(new, Relaxed);
        }
    }
}
