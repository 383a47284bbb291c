//! Notices when a future that others rely on has been woken, and is not polled.
//!
//! The futures of a region are woken one at a time, so one that nobody polls would hold up the rest. If a
//! wake-up has gone unanswered for [`STALL`], and no other has been sent or answered, the watchdog wakes
//! them all. Those that are alive then find the stalled turn, and end it.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_utils::CachePadded;

use super::timer;
use crate::call::{Wake, WakerSlot};
use crate::engines::STALL;
use crate::sys::races;
use crate::wait::Timeout;

/// The futures that wait for one region.
#[derive(Default)]
struct Futures {
    /// Each has a seat. The free ones are used again.
    seats: Vec<Option<Arc<WatchedBell>>>,
    free_seats: Vec<usize>,
    /// The addresses of the bells that have been woken, and not polled since.
    unanswered: BTreeSet<usize>,
    /// A wake-up has been sent or answered since the next check was set.
    has_moved: bool,
    is_check_set: bool,
}

impl Futures {
    fn count(&self) -> usize {
        self.seats.len() - self.free_seats.len()
    }
}

/// Runs `work` on the futures of the region at this address, and sets a check if one is needed.
fn with_futures<R>(region: usize, work: impl FnOnce(&mut Futures) -> R) -> R {
    const BITS: u32 = 5;
    type Shard = CachePadded<Mutex<BTreeMap<usize, Futures>>>;
    static SHARDS: [Shard; 1 << BITS] =
        [const { Shard::new(Mutex::new(BTreeMap::new())) }; 1 << BITS];

    let shard = &SHARDS[(((region / 64) as u32).wrapping_mul(0x9e37_79b9) >> (32 - BITS)) as usize];
    races::ignore(shard);
    let mut regions = shard.lock().unwrap_or_else(PoisonError::into_inner);
    let futures = regions.entry(region).or_default();
    let result = work(futures);
    if !futures.is_check_set && futures.count() > 1 && !futures.unanswered.is_empty() {
        (futures.is_check_set, futures.has_moved) = (true, false);
        timer::set(Timeout::from_nanos(STALL).start(), Box::new(move || check(region)));
    } else if !futures.is_check_set && futures.count() == 0 {
        regions.remove(&region);
    }
    result
}

fn check(region: usize) {
    let stalled: Vec<_> = with_futures(region, |futures| {
        futures.is_check_set = false;
        if futures.has_moved || futures.unanswered.is_empty() {
            return Vec::new();
        }
        futures.unanswered.clear();
        futures.seats.iter().flatten().cloned().collect()
    });
    stalled.iter().for_each(|bell| bell.slot.wake());
}

/// Wakes a future, and tells the watchdog of each of its regions.
pub(super) struct WatchedBell {
    slot: WakerSlot,
    /// Their addresses. There are none if the future has promised to come.
    regions: Vec<usize>,
    /// Relaxed: the slot's lock comes between setting it and the poll that it is meant for.
    is_unanswered: AtomicBool,
}

impl WatchedBell {
    /// The bell of a new future, and its seat at each of `regions`.
    pub(super) fn new(regions: impl Iterator<Item = usize>) -> (Arc<Self>, Vec<usize>) {
        let (slot, regions) = (WakerSlot::new(), regions.collect());
        let bell = Arc::new(Self { slot, regions, is_unanswered: false.into() });
        let seat = |futures: &mut Futures| {
            let seat = futures.free_seats.pop().unwrap_or(futures.seats.len());
            futures.seats.resize(futures.seats.len().max(seat + 1), None);
            futures.seats[seat] = Some(Arc::clone(&bell));
            seat
        };
        let seats = bell.regions.iter().map(|&region| with_futures(region, seat)).collect();
        (bell, seats)
    }

    pub(super) fn leave(&self, seats: &[usize]) {
        for (&region, &seat) in self.regions.iter().zip(seats) {
            with_futures(region, |futures| {
                futures.seats[seat] = None;
                futures.free_seats.push(seat);
                futures.has_moved |= futures.unanswered.remove(&self.address());
            });
        }
    }

    /// Call before each poll.
    pub(super) fn note_answer(&self) {
        let answer = |it: &mut Futures| it.has_moved |= it.unanswered.remove(&self.address());
        if self.is_unanswered.load(Relaxed) && self.is_unanswered.swap(false, Relaxed) {
            self.regions.iter().for_each(|&region| with_futures(region, answer));
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl Wake for Arc<WatchedBell> {
    fn wake(&self) {
        for &region in &self.regions {
            with_futures(region, |futures| {
                futures.unanswered.insert(self.address());
                futures.has_moved = true;
            });
        }
        self.is_unanswered.store(!self.regions.is_empty(), Relaxed);
        self.slot.wake();
    }
}

impl Borrow<WakerSlot> for Arc<WatchedBell> {
    fn borrow(&self) -> &WakerSlot {
        &self.slot
    }
}
