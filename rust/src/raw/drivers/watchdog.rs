//! Notices when a future that others rely on has been woken, and is not polled.
//!
//! The futures of a region are woken one at a time, so one that nobody polls would hold up the rest. If a
//! wake-up has gone unanswered for [`STALL`], and no other has been sent or answered, the watchdog wakes
//! them all. Those that are alive then find the stalled turn, and end it.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_utils::CachePadded;

use super::timer;
use crate::call::{Wake, WakerSlot};
use crate::engines::STALL;
use crate::raw::waits::Few;
use crate::sys::races;
use crate::wait::Timeout;

#[derive(Default)]
struct Seat {
    bell: Option<Arc<WatchedBell>>,
    /// It has been woken, and not polled since.
    is_unanswered: bool,
}

/// The futures that wait for one region.
#[derive(Default)]
struct Futures {
    /// Each has a seat. The free ones are used again.
    seats: Vec<Seat>,
    free_seats: Vec<usize>,
    unanswered: usize,
    /// A wake-up has been sent or answered since the next check was set.
    has_moved: bool,
    is_check_set: bool,
}

impl Futures {
    fn count(&self) -> usize {
        self.seats.len() - self.free_seats.len()
    }

    /// Notes a wake-up or its answer. A leaver may still wake a bell whose future has gone.
    fn note(&mut self, bell: &WatchedBell, seat: usize, is_unanswered: bool) {
        let is_its_own = |it: &&mut Seat| it.bell.as_deref().is_some_and(|it| ptr::eq(it, bell));
        let Some(seat) = self.seats.get_mut(seat).filter(is_its_own) else { return };
        let was_unanswered = std::mem::replace(&mut seat.is_unanswered, is_unanswered);
        self.unanswered =
            self.unanswered + usize::from(is_unanswered) - usize::from(was_unanswered);
        self.has_moved |= is_unanswered || was_unanswered;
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
    if !futures.is_check_set && futures.count() > 1 && futures.unanswered > 0 {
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
        if futures.has_moved || futures.unanswered == 0 {
            return Vec::new();
        }
        futures.unanswered = 0;
        let forgive = |seat: &mut Seat| {
            seat.is_unanswered = false;
            seat.bell.clone()
        };
        futures.seats.iter_mut().filter_map(forgive).collect()
    });
    stalled.iter().for_each(|bell| bell.slot.wake());
}

/// Wakes a future, and tells the watchdog of each of its regions.
pub(super) struct WatchedBell {
    slot: WakerSlot,
    /// Their addresses, and its seat at each. There are none if the future has promised to come.
    /// Relaxed: a seat is given before anything can wake the bell.
    seats: Few<(usize, AtomicUsize)>,
    /// Relaxed: the slot's lock comes between setting it and the poll that it is meant for.
    is_unanswered: AtomicBool,
}

impl WatchedBell {
    /// The bell of a new future, which has to [leave](Self::leave) in the end.
    pub(super) fn new(regions: impl Iterator<Item = usize>) -> Arc<Self> {
        let seats = regions.map(|region| (region, AtomicUsize::new(0))).collect();
        let bell = Arc::new(Self { slot: WakerSlot::new(), seats, is_unanswered: false.into() });
        for (region, number) in bell.seats.iter() {
            with_futures(*region, |futures| {
                let seat = futures.free_seats.pop().unwrap_or_else(|| {
                    futures.seats.push(Seat::default());
                    futures.seats.len() - 1
                });
                futures.seats[seat].bell = Some(Arc::clone(&bell));
                number.store(seat, Relaxed);
            });
        }
        bell
    }

    fn at_each_seat(&self, work: impl Fn(&mut Futures, usize)) {
        for (region, seat) in self.seats.iter() {
            with_futures(*region, |futures| work(futures, seat.load(Relaxed)));
        }
    }

    pub(super) fn leave(&self) {
        self.at_each_seat(|futures, seat| {
            futures.note(self, seat, false);
            futures.seats[seat].bell = None;
            futures.free_seats.push(seat);
        });
    }

    /// Call before each poll.
    pub(super) fn note_answer(&self) {
        if self.is_unanswered.load(Relaxed) && self.is_unanswered.swap(false, Relaxed) {
            self.at_each_seat(|futures, seat| futures.note(self, seat, false));
        }
    }
}

impl Wake for Arc<WatchedBell> {
    fn wake(&self) {
        self.at_each_seat(|futures, seat| futures.note(self, seat, true));
        self.is_unanswered.store(true, Relaxed);
        self.slot.wake();
    }
}

impl Borrow<WakerSlot> for Arc<WatchedBell> {
    fn borrow(&self) -> &WakerSlot {
        &self.slot
    }
}
