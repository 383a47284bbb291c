//! How a poller learns that the thread ahead of it has got stuck.
//!
//! Each look at a region takes its cache line from the holder, and a pause that is too long leaves
//! the region idle. So a thread that finds its guard false posts a hint on another line, and pollers
//! watch that. Regions share these lines, and each copy of the library has its own.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use crate::sys::races;

const BITS: u32 = 5;
static LINES: [CachePadded<AtomicU32>; 1 << BITS] =
    [const { CachePadded::new(AtomicU32::new(0)) }; 1 << BITS];

/// One poller's use of a region's line.
pub(super) struct StuckHint {
    line: &'static AtomicU32,
    seen: Cell<Option<u32>>,
}

impl StuckHint {
    pub(super) fn of(region: usize) -> Self {
        let hash = ((region / 64) as u32).wrapping_mul(0x9e37_79b9) >> (u32::BITS - BITS);
        Self { line: &LINES[hash as usize], seen: Cell::new(None) }
    }

    /// Says that a guard was false after this many exits.
    pub(super) fn post(&self, exits: u32) {
        races::ignore(self.line);
        self.line.store(exits, Relaxed);
        self.seen.set(Some(exits));
    }

    /// Whether this poller has posted one.
    pub(super) fn has_posted(&self) -> bool {
        self.seen.get().is_some()
    }

    /// Whether somebody else has posted one since this poller last posted or looked.
    pub(super) fn is_new(&self) -> bool {
        let latest = self.line.load(Relaxed);
        self.seen.replace(Some(latest)).is_some_and(|seen| seen != latest)
    }
}
