//! What a region has learnt of how many threads it pays to wake at once.

use std::sync::atomic::AtomicI8;
use std::sync::atomic::Ordering::Relaxed;

/// It bounds how long one exit takes. The heir, which is woken first, goes on with the rest.
const MOST: i8 = 64;

/// Once followers are no use, this many heirs have none. So few wake-ups are wasted on finding that out.
const REST: i8 = if cfg!(loom) { 0 } else { 16 };

/// How many followers an heir may have. It grows while they get in, and shrinks while they do not.
/// Relaxed: only the region's holder uses it.
#[repr(transparent)]
pub(super) struct Allowance(AtomicI8);

impl Allowance {
    pub(super) const fn new() -> Self {
        // A model has too few threads to earn one.
        Self(AtomicI8::new(cfg!(loom) as i8))
    }

    pub(super) fn get(&self) -> u8 {
        self.0.load(Relaxed).try_into().unwrap_or(0)
    }

    /// Notes that one heir's exit has chosen the next, and this many followers.
    pub(super) fn note_woken(&self, followers: u8) {
        match self.0.load(Relaxed) {
            resting @ ..=0 => self.0.store(resting + 1, Relaxed),
            // Looking for them has cost some guards.
            unused if followers == 0 => self.0.store(unused - 1, Relaxed),
            all if followers == self.get() => {
                self.0.store(all.saturating_mul(4).min(MOST), Relaxed)
            }
            _ => {}
        }
    }

    pub(super) fn note_follower(&self, got_in: bool) {
        let next = match self.0.load(Relaxed) {
            allowance if got_in => MOST.min(allowance + 1),
            allowance @ 2.. => allowance - 1,
            _ => -REST,
        };
        self.0.store(next, Relaxed);
    }
}
