//! Yielding, and noticing when it hurts.
//!
//! Among a region's own waiters a yield is a cheap context switch. Beside a busy thread it gives
//! away a whole time slice, where a sleeper would have been woken at once. So a long yield during
//! which its region stood still stops this process from yielding for a while.
//!
//! These statics are hints: racing updates only make them less accurate.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crate::sys::{self, races};

/// A yield is long if it takes this many nanoseconds. Time slices are longer, and a pass through
/// the 64 threads of `turns` is shorter.
pub(crate) const LONG: u64 = 500_000;
/// A region stood still if its entries were this far apart. In `turns`, sleeping does better.
const STILL: u64 = 20_000;
/// A ban lasts this many times the stall that caused it. It starts short, since a hypervisor stalls
/// any thread now and then, and grows while stalls keep coming, as they do in `crowded`.
const SHORTEST_BAN: u64 = 4;
const LONGEST_BAN: u64 = 256;
const LONGEST_BAN_NANOS: u64 = 1_000_000_000;

/// A moment in a region's life.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Mark {
    pub(crate) region: usize,
    pub(crate) exits: u32,
    pub(crate) time: u64,
}

/// What this process has learnt from its long yields.
struct Stalls {
    /// The mark before the last long yield. The thread that made it may have been served meanwhile,
    /// and so cannot look at the region again. The region's next waiter does.
    suspect: (AtomicUsize, AtomicU32, AtomicU64),
    banned_until: AtomicU64,
    ban_factor: AtomicU64,
}

static STALLS: Stalls = Stalls {
    suspect: (AtomicUsize::new(0), AtomicU32::new(0), AtomicU64::new(0)),
    banned_until: AtomicU64::new(0),
    ban_factor: AtomicU64::new(SHORTEST_BAN),
};

pub(crate) fn may_yield(now: Mark) -> bool {
    let Stalls { suspect: (region, exits, time), banned_until, ban_factor } = &STALLS;
    if region.load(Relaxed) == now.region {
        region.store(0, Relaxed);
        let (began, entries) = (time.load(Relaxed), now.exits.wrapping_sub(exits.load(Relaxed)));
        let stall = now.time.saturating_sub(began);
        let last_ban_ended = banned_until.load(Relaxed);
        if stall > u64::from(entries) * STILL && began >= last_ban_ended {
            let relapse = began - last_ban_ended < stall;
            let factor =
                if relapse { LONGEST_BAN.min(8 * ban_factor.load(Relaxed)) } else { SHORTEST_BAN };
            ban_factor.store(factor, Relaxed);
            banned_until
                .store(now.time + LONGEST_BAN_NANOS.min(stall.saturating_mul(factor)), Relaxed);
        }
    }
    now.time >= banned_until.load(Relaxed)
}

/// Yields, and returns whether it was brief. `since` is the caller's last look at the region.
pub(crate) fn yield_now(since: Mark) -> bool {
    let began = sys::now();
    sys::yield_now();
    let brief = sys::now() - began < LONG;
    if !brief {
        races::ignore(&STALLS);
        let (region, exits, time) = &STALLS.suspect;
        exits.store(since.exits, Relaxed);
        time.store(since.time, Relaxed);
        region.store(since.region, Relaxed);
    }
    brief
}
