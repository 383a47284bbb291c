//! How a choice keeps any of its arms from being starved.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::region::RawRegion;
use crate::sys::{self, atomics::per_thread, races};
use crate::wait::Deadline;

/// The order in which one call tests its arms.
#[derive(Clone, Copy)]
pub(super) struct Rotation {
    pub(super) first: usize,
    count: usize,
}

impl Rotation {
    /// Each call starts at another arm. Counting up by one would fall into step with a thread that
    /// alternates between choices. Steps of the golden ratio cannot.
    #[inline]
    pub(super) fn next(count: usize) -> Self {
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
        let first = if cfg!(loom) { 0 } else { (u128::from(start) * count as u128) >> 32 };
        Self { first: first as usize, count }
    }

    #[inline]
    pub(super) fn arms(self) -> impl Iterator<Item = usize> + Clone {
        (self.first..self.count).chain(0..self.first)
    }
}

/// A choice's wait for the region of its first arm, which it found held.
///
/// Without it, an arm whose region is always busy would lose to any arm that is always ready. But a
/// ready arm should not wait for a long body elsewhere. So the wait is short at first, doubles each
/// time that it is in vain, and is not made twice for the same body. After one, the thread makes no
/// other for [`REST`] times as long.
#[derive(Clone, Copy)]
pub(super) struct Insistence {
    began: u64,
    doublings: u32,
}

/// In nanoseconds. It is the least that an event loop's timer can do.
const FIRST_WAIT: u64 = 1_000_000;

/// So a thread gives at most a quarter of its time to regions that are busy.
const REST: u64 = 3;

/// A region that this thread last waited for in vain.
#[derive(Clone, Copy)]
struct InVain {
    region: usize,
    exits: u32,
    doublings: u32,
}

/// The latest come first.
type Memory = [Option<InVain>; 8];

per_thread! { static IN_VAIN: Cell<Memory> = Cell::new([None; 8]); }
per_thread! { static RESTS_UNTIL: Cell<u64> = Cell::new(0); }

impl Insistence {
    /// `None` if the choice is to go on to its other arms at once.
    pub(super) fn begin(region: &RawRegion) -> Option<Self> {
        let began = Some(sys::now()).filter(|&now| now >= RESTS_UNTIL.with(Cell::get))?;
        let mut earlier = IN_VAIN.with(Cell::get).into_iter().flatten();
        match earlier.find(|wait| wait.region == region.occupancy.address()) {
            Some(wait) if wait.exits == region.engine_ref().exits() => None,
            wait => Some(Self { began, doublings: wait.map_or(0, |wait| wait.doublings + 1) }),
        }
    }

    pub(super) fn deadline(self) -> Deadline {
        let time = FIRST_WAIT.saturating_mul(2u64.saturating_pow(self.doublings));
        Deadline::from_nanos(self.began.saturating_add(time))
    }

    pub(super) fn end(self, region: &RawRegion, got_in: bool) {
        let (now, address) = (sys::now(), region.occupancy.address());
        let waited = now.min(self.deadline().as_nanos()) - self.began;
        RESTS_UNTIL.with(|until| until.set(now + REST * waited));

        let exits = region.engine_ref().exits();
        // A call whose own time was up has learnt nothing about the length of the bodies.
        let in_vain = (!got_in && now >= self.deadline().as_nanos()).then_some(InVain {
            region: address,
            exits,
            doublings: self.doublings,
        });
        let others = IN_VAIN.with(Cell::get).into_iter().flatten();
        let mut all = in_vain.into_iter().chain(others.filter(|wait| wait.region != address));
        IN_VAIN.with(|memory| memory.set(std::array::from_fn(|_| all.next())));
    }
}
