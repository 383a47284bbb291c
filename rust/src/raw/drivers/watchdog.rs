//! Notices when a future that others rely on has been woken, and is not polled.
//!
//! The futures of a region are woken one at a time, so one that nobody polls would hold up the rest. If a
//! wake-up has gone unanswered for [`STALL`], and no other has been sent or answered, the watchdog wakes
//! them all. Those that are alive then find the stalled turn, and end it.

use std::collections::{BTreeMap, BTreeSet};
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
    seats: Vec<Option<Arc<WakerSlot>>>,
    free_seats: Vec<usize>,
    /// The addresses of the slots that have been woken, and not polled since.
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

fn address(slot: &WakerSlot) -> usize {
    std::ptr::from_ref(slot).addr()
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
    stalled.iter().for_each(|slot| slot.wake());
}

/// Adds a future to those of `region`, and gives its seat.
pub(super) fn add(region: usize, slot: &Arc<WakerSlot>) -> usize {
    with_futures(region, |futures| {
        let seat = futures.free_seats.pop().unwrap_or(futures.seats.len());
        futures.seats.resize(futures.seats.len().max(seat + 1), None);
        futures.seats[seat] = Some(Arc::clone(slot));
        seat
    })
}

pub(super) fn remove(region: usize, seat: usize, slot: &WakerSlot) {
    with_futures(region, |futures| {
        futures.seats[seat] = None;
        futures.free_seats.push(seat);
        futures.has_moved |= futures.unanswered.remove(&address(slot));
    });
}

pub(super) fn note_wake(region: usize, slot: &WakerSlot) {
    with_futures(region, |futures| {
        futures.unanswered.insert(address(slot));
        futures.has_moved = true;
    });
}

pub(super) fn note_answer(region: usize, slot: &WakerSlot) {
    with_futures(region, |futures| futures.has_moved |= futures.unanswered.remove(&address(slot)));
}
