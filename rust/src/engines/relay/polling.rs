//! Waiting without sleeping. [`Pacing`] says when that is worth trying.

use std::hint::spin_loop;

use super::pacing::Pacing;
use super::stuck_hint::StuckHint;
use crate::sys;
use crate::wait::Deadline;
use crate::wait::crowding::{self, Mark};

/// How a spin looks at the region. Times are in nanoseconds.
struct Rhythm {
    /// The first pause. Each next one is a quarter longer.
    pause: u64,
    /// More pause for each entry that others made during recent spins.
    pause_per_entry: u64,
    /// The spin lasts this many first pauses,
    pauses: u64,
    /// and this much more.
    rest: u64,
}

/// The pause is the other thread's whole turn in `turns-2`. It grows by a little over the cost of an
/// entry, and so only behind a thread in a tight loop, as in `counter`, which every look would slow
/// down. The rest is about the cost of a yield in `one core`.
const BY_CLOCK: Rhythm = Rhythm { pause: 120, pause_per_entry: 45, pauses: 3, rest: 2000 };
/// A [`StuckHint`] ends a pause early, so this one outlasts the other side's run in `buffer` and `batches`.
const BY_HINT: Rhythm = Rhythm { pause: 1000, pause_per_entry: 100, pauses: 2, rest: 500 };

/// A thread that made this many entries during one pause is in a tight loop. It is inside at most
/// looks, so a poller tries several times in a row. If it yielded instead, it would take its forks
/// off the CPU in `philosophers`, and its neighbours would end up in line.
const TIGHT_LOOP: u32 = 32;
const TRIES_IN_A_ROW: u32 = 9;

/// How often a poller yields. `batches` seldom needs more to meet a thread of the other side.
const POLL_YIELDS: u32 = 6;
/// How often a waiter yields in line: enough for the 64 threads of `turns`.
const YIELDS_IN_LINE: u32 = 32;

/// How often a reader looks whether the others are gone, and how long it then stays out of their
/// way, in `read-mostly`.
const READER_LOOKS: u32 = 3;
const READER_PAUSE: u64 = 12_000;

/// One call's polling.
pub(super) struct Poller<'a> {
    pacing: &'a Pacing,
    hint: StuckHint,
}

impl<'a> Poller<'a> {
    pub(super) fn new(pacing: &'a Pacing) -> Self {
        Self { pacing, hint: StuckHint::of(pacing.address()) }
    }

    /// Call once the region is given up, with a guard that was false after this many exits.
    pub(super) fn tell_stuck(&self, exits: u32) {
        // Where threads alternate entry by entry, as in `turns-2`, a hint only adds a cache miss.
        if self.pacing.stride() > 0 {
            self.hint.post(exits);
        }
    }

    /// Makes `attempt` until it gives a result, between spins and yields.
    pub(super) fn poll<R>(
        &self,
        deadline: Deadline,
        mut attempt: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        if cfg!(loom) {
            return attempt();
        }
        let mut result = self.spin(&mut attempt);
        for _ in 0..POLL_YIELDS {
            if result.is_some() || deadline.has_passed() {
                break;
            }
            let now = Some(self.pacing.mark()).filter(|&now| crowding::may_yield(now))?;
            crowding::yield_now(now);
            result = attempt().or_else(|| self.spin(&mut attempt));
        }
        result
    }

    /// Makes `attempt` until it gives a result, for some tens of microseconds at most.
    pub(super) fn spin<R>(&self, mut attempt: impl FnMut() -> Option<R>) -> Option<R> {
        let (before, mut now) = (self.pacing.exits(), sys::now());
        if !self.pacing.should_spin(now) {
            return None;
        }
        let listens = self.hint.has_posted();
        let rhythm = if listens { BY_HINT } else { BY_CLOCK };
        let mut pause = rhythm.pause + rhythm.pause_per_entry * u64::from(self.pacing.stride());
        let end = now + rhythm.pauses * pause + rhythm.rest;
        let (mut result, mut seen) = (None, before);
        while result.is_none() && now < end {
            now = spin_until(end.min(now + pause), || listens && self.hint.is_new());
            for _ in 0..TRIES_IN_A_ROW {
                result = attempt();
                if result.is_some() || self.pacing.exits().wrapping_sub(seen) < TIGHT_LOOP {
                    break;
                }
                spin_for(BY_CLOCK.pause);
            }
            seen = self.pacing.exits();
            pause += pause / 4;
        }
        self.pacing.count_spin(before, result.is_some());
        result
    }
}

/// Yields until `is_woken`, for a while. It does not touch the region, which may be gone (R4).
pub(super) fn yield_in_line(joined: Mark, deadline: Deadline, is_woken: impl Fn() -> bool) -> bool {
    for _ in 0..YIELDS_IN_LINE {
        if is_woken() || deadline.has_passed() || !crowding::yield_now(joined) {
            break;
        }
    }
    is_woken()
}

/// For a reader that has found others inside. If they are gone a moment later, their reads are
/// shorter than a cache miss, and taking turns in long runs is faster than reading together.
#[cold]
pub(super) fn give_way_to_brief_readers(are_gone: impl Fn() -> bool) {
    let mut looks = (0..READER_LOOKS).map(|_| spin_for(BY_CLOCK.pause));
    if !cfg!(loom) && looks.any(|()| are_gone()) {
        spin_for(READER_PAUSE);
    }
}

fn spin_for(nanos: u64) {
    spin_until(sys::now() + nanos, || false);
}

/// Spins until `time` or `stop`, and returns the last reading of the clock.
fn spin_until(time: u64, stop: impl Fn() -> bool) -> u64 {
    /// The longest that processors take over one `spin_loop`, in nanoseconds.
    const SPIN_LOOP: u64 = 64;

    loop {
        let now = sys::now();
        // Reading the clock takes cycles from a holder on the same core, so it is done seldom.
        let mut rests = (0..=time.saturating_sub(now) / SPIN_LOOP).map(|_| spin_loop());
        if now >= time || rests.any(|()| stop()) {
            return now;
        }
    }
}
