//! What a region remembers of the choices that found it held, and waited for it in vain.
//!
//! Relaxed throughout, and updated without a lock: a lost update changes only how long a choice waits.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

/// How often the wait has been doubled.
const DOUBLINGS: u16 = 31;
/// The last wait was in vain. The rest of the word is then the low bits of the count of exits at its end.
const IN_VAIN: u16 = 32;
const ONE_EXIT: u16 = 64;

fn in_vain_at(exits: u32) -> u16 {
    (exits as u16).wrapping_mul(ONE_EXIT) | IN_VAIN
}

#[repr(transparent)]
pub(crate) struct BusyHistory(AtomicU16);

impl BusyHistory {
    pub(crate) const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    /// How often the next wait is doubled, or `None` if nobody has left since the last was in vain.
    pub(crate) fn doublings(&self, exits: u32) -> Option<u16> {
        let word = self.0.load(Relaxed);
        (word & !DOUBLINGS != in_vain_at(exits)).then_some(word & DOUBLINGS)
    }

    pub(crate) fn note_wait_in_vain(&self, doublings: u16, exits: u32) {
        self.0.store(in_vain_at(exits) | DOUBLINGS.min(doublings + 1), Relaxed);
    }

    pub(crate) fn note_success(&self, doublings: u16) {
        self.0.store(doublings.saturating_sub(1), Relaxed);
    }

    /// The count of exits leaves readers out.
    #[inline]
    pub(crate) fn note_readers_exit(&self) {
        let word = self.0.load(Relaxed);
        if word & IN_VAIN != 0 {
            self.0.store(word & DOUBLINGS, Relaxed);
        }
    }
}
