//! A binary semaphore in one futex word.
//!
//! | bits | name | meaning |
//! |---|---|---|
//! | 0 | `DOWN` | the semaphore is 0. All-zero bytes are a raised semaphore. |
//! | 1 | `SLEEPERS` | a thread may be asleep at normal priority |
//! | 2-9 | `SENIORS` | how many threads wait at high priority |
//! | 10-31 | `INTERRUPTS` | changed by [`Semaphore::interrupt`], so that no sleep can miss it |
//!
//! A running thread may take the semaphore ahead of a sleeping one, which avoids convoys. A thread
//! that was woken and lost that race is *senior*: it waits at high priority, and newcomers stay out
//! until no senior is left. So a sleeper loses at most one race to newcomers. A system without
//! priorities wakes everybody for a senior, and there every thread that has slept can become one.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;

use super::permission::Permission;
use super::time::Deadline;
use crate::sys::atomics::{AtomicU32, const_fn};
use crate::sys::{self, Priority};

const DOWN: u32 = 1;
const SLEEPERS: u32 = 1 << 1;
const ONE_SENIOR: u32 = 1 << 2;
const SENIORS: u32 = 0xff * ONE_SENIOR;
const ONE_INTERRUPT: u32 = 1 << 10;

#[repr(transparent)]
pub(crate) struct Semaphore(AtomicU32);

impl Semaphore {
    const_fn! {
        pub(crate) fn raised() -> Self {
            Self(AtomicU32::new(0))
        }
    }

    const_fn! {
        pub(crate) fn lowered() -> Self {
            Self(AtomicU32::new(DOWN))
        }
    }

    #[inline]
    pub(crate) fn is_raised(&self) -> bool {
        // Acquire: pairs with `raise`, for a caller that frees the semaphore on seeing it raised.
        self.0.load(Acquire) & DOWN == 0
    }

    /// Dijkstra's P, if it needs no waiting.
    #[inline]
    pub(crate) fn try_lower(&self) -> bool {
        let mut word = self.0.load(Relaxed);
        while word & (DOWN | SENIORS) == 0 {
            // Acquire: pairs with `raise`.
            match self.0.compare_exchange(word, word | DOWN, Acquire, Relaxed) {
                Ok(_) => return true,
                Err(actual) => word = actual,
            }
        }
        false
    }

    /// Dijkstra's P.
    pub(crate) fn lower(&self) {
        self.lower_unless(Deadline::NEVER, false, || false);
    }

    /// Uses the semaphore as a lock around a few of the library's own instructions.
    #[inline]
    pub(crate) fn lock(&self) -> Lock<'_> {
        if !self.try_lower() {
            self.spin_and_lower();
        }
        Lock(self)
    }

    #[cold]
    #[inline(never)]
    fn spin_and_lower(&self) {
        /// The pauses double, and this many of them outlast a holder that is running.
        const PAUSES: usize = 7;

        let backoff = Backoff::new();
        let mut pauses = (0..PAUSES).map(|_| backoff.spin());
        if Permission::get() < Permission::Spin || !pauses.any(|()| self.try_lower()) {
            self.lower();
        }
    }

    /// Dijkstra's P, given up once `deadline` passes or `stop` says so. Whoever makes `stop` true
    /// must then [`interrupt`](Self::interrupt) the semaphore. A `senior` thread has waited for this
    /// semaphore before, and starts at high priority.
    pub(crate) fn lower_unless(
        &self,
        deadline: Deadline,
        senior: bool,
        stop: impl Fn() -> bool,
    ) -> bool {
        self.sleep_to_lower(deadline, senior, &stop)
    }

    /// One copy serves every caller, since a sleep costs far more than the indirect call.
    #[inline(never)]
    fn sleep_to_lower(
        &self,
        deadline: Deadline,
        mut senior: bool,
        stop: &dyn Fn() -> bool,
    ) -> bool {
        let mut priority = Priority::Normal;
        // `raise` clears SLEEPERS and wakes one thread, which sets it again for the others.
        let mut inherited = 0;
        loop {
            // Acquire: pairs with `interrupt`, so that `stop` sees the reason for it.
            let word = self.0.load(Acquire);
            let without_me =
                if priority == Priority::High { word - ONE_SENIOR } else { word } | inherited;

            if word & DOWN == 0 && (senior || word & SENIORS == 0) {
                // Acquire: pairs with `raise`.
                if self.0.compare_exchange(word, without_me | DOWN, Acquire, Relaxed).is_ok() {
                    return true;
                }
            } else if stop() || deadline.has_passed() {
                // Somebody else will raise it later, and that passes on any wake-up we absorbed.
                if self.0.compare_exchange(word, without_me, Relaxed, Relaxed).is_ok() {
                    return false;
                }
            } else {
                let (next_priority, asleep) = if senior && without_me & SENIORS != SENIORS {
                    (Priority::High, without_me + ONE_SENIOR)
                } else {
                    (Priority::Normal, without_me | SLEEPERS)
                };
                if self.0.compare_exchange(word, asleep, Relaxed, Relaxed).is_ok() {
                    priority = next_priority;
                    if sys::wait(&self.0, asleep, priority, deadline.for_sleep()) {
                        senior = true;
                        inherited = SLEEPERS;
                    }
                }
            }
        }
    }

    /// Dijkstra's V. The semaphore's memory is not touched after it is raised, so the thread that
    /// lowers it may free it at once.
    #[inline]
    pub(crate) fn raise(&self) {
        let word = self.0.load(Relaxed);
        // Release: pairs with `try_lower`, `lower_unless` and `is_raised`.
        if word & (DOWN | SLEEPERS | SENIORS) != DOWN
            || self.0.compare_exchange(word, word & !DOWN, Release, Relaxed).is_err()
        {
            self.raise_and_wake();
        }
    }

    #[cold]
    #[inline(never)]
    fn raise_and_wake(&self) {
        let mut word = self.0.load(Relaxed);
        let address = &raw const self.0;
        loop {
            debug_assert!(word & DOWN != 0, "a binary semaphore was raised twice");
            let cleared = if word & SENIORS == 0 { DOWN | SLEEPERS } else { DOWN };
            // Release: as in `raise`.
            match self.0.compare_exchange(word, word & !cleared, Release, Relaxed) {
                Ok(_) => break,
                Err(actual) => word = actual,
            }
        }
        if word & SENIORS != 0 {
            sys::wake_one(address, Priority::High);
        } else if word & SLEEPERS != 0 {
            sys::wake_one(address, Priority::Normal);
        }
    }

    /// Raises it and forgets its sleepers, in the child of a fork.
    pub(crate) fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// Makes every thread in [`lower_unless`](Self::lower_unless) ask its `stop` again.
    #[inline(never)]
    pub(crate) fn interrupt(&self) {
        // Release: pairs with the load in `lower_unless`.
        self.0.fetch_add(ONE_INTERRUPT, Release);
        sys::wake_all(&self.0);
    }
}

/// Raises its semaphore when dropped.
pub(crate) struct Lock<'a>(&'a Semaphore);

impl Drop for Lock<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.raise();
    }
}
