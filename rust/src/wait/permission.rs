//! Whether this process may poll at all. It is found out once, when the first call has to wait.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::{self, races};

/// How many waiters may spin on one region at a time. Only one of them can go next, and each one's
/// looks slow the holder down.
pub(super) const SEATS: u32 = 4;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Permission {
    /// `WHENLOCK_SPIN=0` says so.
    SleepOnly = 1,
    /// There is one CPU, so nobody can end a wait while the waiter spins.
    Yield,
    Spin,
    /// There are so many CPUs that a waiter needs one of the region's [`SEATS`] to spin.
    SpinSeated,
}

impl Permission {
    #[inline]
    pub(super) fn get() -> Self {
        static KNOWN: AtomicU8 = AtomicU8::new(0);

        match KNOWN.load(Relaxed) {
            // A model has no time in which to spin.
            _ if cfg!(loom) => Self::SleepOnly,
            1 => Self::SleepOnly,
            2 => Self::Yield,
            3 => Self::Spin,
            4 => Self::SpinSeated,
            _ => Self::find(&KNOWN),
        }
    }

    #[cold]
    #[inline(never)]
    fn find(known: &AtomicU8) -> Self {
        let found = match sys::cpu_count() {
            _ if sys::switch(c"WHENLOCK_SPIN") == Some(false) => Self::SleepOnly,
            Some(1) => Self::Yield,
            Some(..=SEATS) => Self::Spin,
            _ => Self::SpinSeated,
        };
        races::ignore(known);
        known.store(found as u8, Relaxed);
        found
    }
}
