//! The rule on overtaking, and every number that it has.
//!
//! Newcomers may overtake a waiter until it has *lost*: it was woken and did not get in, or it is still
//! on its way after [`GRACE`] entries. From then on the region is kept for it whenever its guard is
//! true. A fair region is kept for every waiter from the start.
//!
//! A thread that sleeps in one region's line is sure to come, so the region is simply `RESERVED` for
//! it. Any other waiter may be busy elsewhere for good. It gets a *claim*, which holds back those who
//! came after it, but only for a *lease*.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::call::{Call, Driver, Host, Span, WaiterInfo, polling_threads};
use crate::wait::EntryRate;

/// How many entries may overtake an heir that has not lost yet. This many of the shortest entries
/// take about a time slice, so the region seldom stands idle for a thread that has no CPU.
const GRACE: u16 = if cfg!(loom) { 1 } else { 32_768 };

/// For how many nanoseconds a claim holds others back, once the region is free for it. It doubles each
/// time that the waiter comes too late, so a slow one gets in too.
pub(crate) fn lease(span: Span, lapses: u8, keeps_order: bool) -> u64 {
    let first: u64 = match span {
        // Only a waiter that has stopped should ever lose its place here.
        _ if keeps_order => 1_000_000_000,
        // The region idles while the call waits for others, whose holders may need this one. It is the
        // least that an event loop's timer can do.
        Span::All => 1_000_000,
        // A few time slices: what a thread or a loop that is alive may need to get a CPU.
        Span::One | Span::Any => 20_000_000,
    };
    first << lapses.min(24)
}

/// A try is let past a claim, since it cannot wait for the lease to end. Once the waiter has lost this
/// often, tries are what starves it.
const LOSSES_TO_TRIES: u8 = 8;

/// One who wants to get past a claim.
#[derive(Clone, Copy)]
pub(super) struct Entrant {
    /// When it first stood in line, or the latest time if it has not.
    pub(super) since: u64,
    /// The thread that sleeps if it is held back.
    pub(super) blocks: Option<usize>,
    pub(super) blocks_poller: bool,
    /// Its time is up, and the region is not a fair one.
    pub(super) is_last_try: bool,
}

impl Entrant {
    pub(super) fn of(call: &Call<'_, '_, impl Host>, is_fair: bool) -> Self {
        let blocks = (call.options.driver == Driver::Thread).then(crate::sys::thread_id);
        Self {
            since: call.seniority.since.unwrap_or(u64::MAX),
            blocks,
            blocks_poller: blocks.is_some() && polling_threads::includes_this_one(),
            is_last_try: !is_fair && call.options.end().has_passed(),
        }
    }

    /// Whether it has to wait for the claim of `claimant`, which has had these `losses`.
    pub(super) fn yields_to(self, claimant: &WaiterInfo, losses: u8) -> bool {
        let may_have_to_poll_it = self.blocks == Some(claimant.thread)
            || self.blocks_poller && claimant.driver == Driver::Task;
        claimant.since < self.since
            && !may_have_to_poll_it
            && !(self.is_last_try && losses < LOSSES_TO_TRIES)
    }
}

/// What it has cost to keep the region for a waiter whose guard no leaver can test.
///
/// Such a guard may stay false for hours. So the region is kept for a run of looks, which is long enough
/// to see through a cycle of several bodies, and then the waiter rests.
#[derive(Default)]
pub(super) struct BlindLooks {
    count: u8,
    nanos: u64,
    pub(super) rests_until: u64,
}

impl BlindLooks {
    const RUN: u8 = 16;
    /// So they take less than an eighth of the region's time.
    const REST: u64 = 8;

    pub(super) fn note(&mut self, woken_at: u64, now: u64) {
        self.count += 1;
        self.nanos += now.saturating_sub(woken_at);
        if self.count == Self::RUN {
            *self = Self { rests_until: now + Self::REST * self.nanos, ..Self::default() };
        }
    }
}

/// Relaxed: only the region's holder writes the grace, and the rate of entries is a hint.
#[repr(C)]
pub(super) struct Overtaking {
    /// How many more entries may overtake the heir.
    grace: AtomicU16,
    /// How fast running threads go past the waiters. Pollers write this one.
    pub(super) entry_rate: EntryRate,
    /// The low bit says that the region is fair. The rest counts the forks that it has been through.
    kind: u8,
}

impl Overtaking {
    pub(super) const fn new(is_fair: bool, forks: u8) -> Self {
        Self {
            grace: AtomicU16::new(0),
            entry_rate: EntryRate::new(),
            kind: forks << 1 | is_fair as u8,
        }
    }

    #[inline]
    pub(super) fn is_fair(&self) -> bool {
        self.kind & 1 != 0
    }

    pub(super) fn forks(&self) -> u8 {
        self.kind >> 1
    }

    pub(super) fn begin_grace(&self) {
        self.grace.store(GRACE, Relaxed);
    }

    /// How many entries have overtaken the heir.
    #[inline]
    pub(super) fn overtakers(&self) -> u16 {
        GRACE - self.grace.load(Relaxed)
    }

    /// Counts one entry ahead of the heir, and returns whether that was the last.
    #[inline]
    pub(super) fn spend_grace(&self) -> bool {
        let left = self.grace.load(Relaxed).saturating_sub(1);
        self.grace.store(left, Relaxed);
        left == 0
    }
}
