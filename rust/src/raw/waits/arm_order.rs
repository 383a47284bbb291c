//! How a choice keeps any of its arms from being starved.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::raw::region::RawRegion;
use crate::sys::{self, atomics::per_thread, races};
use crate::wait::Deadline;

/// The order in which one call tests its arms.
#[derive(Clone, Copy)]
pub(crate) struct Rotation {
    pub(crate) first: usize,
    count: usize,
    pub(crate) is_fixed: bool,
}

impl Rotation {
    /// Unless the order `is_fixed`, each call starts at another arm. Counting up by one would fall into step with a thread that
    /// alternates between choices. Steps of the golden ratio cannot.
    #[inline]
    pub(crate) fn next(count: usize, is_fixed: bool) -> Self {
        const STEP: u32 = 0x9e37_79b9;
        /// Threads start at different places, since each may make only one call.
        static FIRST_START: AtomicU32 = AtomicU32::new(0);
        thread_local!(static START: Cell<Option<u32>> = const { Cell::new(None) });

        let start = START.get().unwrap_or_else(|| {
            races::ignore(&FIRST_START);
            FIRST_START.fetch_add(STEP, Relaxed)
        });
        START.set(Some(start.wrapping_add(STEP)));
        // A model has to go the same way each time that it is run.
        let first =
            if cfg!(loom) || is_fixed { 0 } else { (u128::from(start) * count as u128) >> 32 };
        Self { first: first as usize, count, is_fixed }
    }

    #[inline]
    pub(crate) fn arms(self) -> impl Iterator<Item = usize> + Clone {
        (self.first..self.count).chain(0..self.first)
    }

    pub(super) fn takes_turns(self) -> bool {
        self.count > 1 && !self.is_fixed
    }

    /// The same order, but with `arm` last.
    pub(super) fn after(self, arm: usize) -> Self {
        if self.is_fixed { self } else { Self { first: (arm + 1) % self.count, ..self } }
    }
}

/// A choice's wait for the region of its first arm, which it found held.
///
/// Without it, an arm whose region is always busy would lose to any arm that is always ready. But a
/// ready arm should not wait for a long body elsewhere. So the wait is short at first, doubles each
/// time that it is in vain, and is not made twice for the same holders. After one, the thread makes no
/// other for [`REST`] times as long.
#[derive(Clone, Copy)]
pub(crate) struct WaitForBusyArm {
    began: u64,
    doublings: u16,
}

/// In nanoseconds. It is the least that an event loop's timer can do.
const FIRST_WAIT: u64 = 1_000_000;

/// So a thread gives at most a quarter of its time to regions that are busy.
const REST: u64 = 3;

per_thread! { static RESTS_UNTIL: Cell<u64> = Cell::new(0); }

impl WaitForBusyArm {
    /// `None` if the choice is to go on to its other arms at once.
    pub(crate) fn begin(region: &RawRegion) -> Option<Self> {
        let engine = region.engine_ref();
        let doublings = engine.busy_history()?.doublings(engine.exits())?;
        // A region that is kept for a waiter is as busy as one that is held.
        let is_busy = !engine.is_free() || engine.is_kept();
        let began = is_busy.then(sys::now).filter(|&now| now >= RESTS_UNTIL.with(Cell::get))?;
        Some(Self { began, doublings })
    }

    pub(super) fn is_repeated(self) -> bool {
        self.doublings > 0
    }

    pub(super) fn deadline(self) -> Deadline {
        Deadline::from_nanos(self.began.saturating_add(FIRST_WAIT << self.doublings))
    }

    pub(super) fn end(self, region: &RawRegion, got_in: bool) {
        let (now, end, engine) = (sys::now(), self.deadline().as_nanos(), region.engine_ref());
        RESTS_UNTIL.with(|until| until.set(now + REST * (now.min(end) - self.began)));
        match engine.busy_history() {
            Some(history) if got_in => history.note_success(self.doublings),
            // A call whose own time was up has learnt nothing about the length of the bodies.
            Some(history) if now >= end => {
                history.note_wait_in_vain(self.doublings, engine.exits())
            }
            _ => {}
        }
    }
}
