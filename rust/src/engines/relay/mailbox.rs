//! The part of a waiter's node that its own call reads without the queue's lock.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::sys::atomics::{AtomicU32, Cell};
use crate::wait::Semaphore;

/// What a waiter learns when its wait ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It is to try to enter, and owes the other waiters the next round.
    Heir = 3,
    /// It may try to enter, and owes nobody anything.
    Invited,
    /// The same, but it may well find nothing left, so that is no loss.
    Follower,
    /// It may try to enter, and stays in the queue with a turn or a claim until it has.
    Expected,
    /// Its body has been run.
    Served,
    /// Its guard failed.
    Failed,
    /// Its guard was false, and the region is draining.
    Drained,
    /// It is out of the queue, and nothing was done for it.
    Dismissed,
}

// The values of `fate` before there is a verdict.
const UNDECIDED: u32 = 0;
/// It uses the region while it stands in line, so it cannot be served (R4).
const KEEPS_BODY: u32 = 1;
const LEAVING: u32 = 2;

// The bits of `news`.
/// It is to look at the queue, though it stays in line.
const NUDGED: u32 = 1;
/// The region has been left free for it, so its claim's lease is running.
pub(super) const RIPE: u32 = 1 << 1;
/// Its claim has ended before it came.
pub(super) const LAPSED: u32 = 1 << 2;
/// The region was kept for it though nobody had tested its guard.
pub(super) const KEPT_BLINDLY: u32 = 1 << 3;

#[repr(C)]
pub(super) struct Mailbox {
    /// It is here and not under the queue's lock because a served waiter must find that out without
    /// touching the region (R4).
    fate: AtomicU32,
    news: AtomicU32,
    /// Raised once the wake-up for its verdict has been sent.
    pub(super) semaphore: Semaphore,
    /// When it was given its turn or its claim ripened, if anybody needs to know. The call reads it
    /// only after a verdict, and it does not change after one.
    pub(super) woken_at: Cell<u64>,
}

impl Mailbox {
    pub(super) fn new() -> Self {
        Self {
            fate: AtomicU32::new(UNDECIDED),
            news: AtomicU32::new(0),
            semaphore: Semaphore::lowered(),
            woken_at: Cell::new(0),
        }
    }

    /// Settles the waiter's fate, unless it has begun to leave or has a verdict already.
    pub(super) fn decide(&self, verdict: Verdict) -> Option<Verdict> {
        let given = |fate| match (fate, verdict) {
            (KEEPS_BODY, Verdict::Served) => Some(Verdict::Heir),
            _ => (fate < LEAVING).then_some(verdict),
        };
        // Release: pairs with `verdict`.
        let decided = self.fate.fetch_update(Release, Relaxed, |fate| Some(given(fate)? as u32));
        decided.ok().and_then(given)
    }

    /// Tells a waiter that had begun to leave how the test of its guard has ended.
    pub(super) fn let_go(&self, verdict: Verdict) {
        // Release: pairs with `verdict`.
        self.fate.store(verdict as u32, Release);
    }

    pub(super) fn verdict(&self) -> Option<Verdict> {
        use Verdict::{Dismissed, Drained, Expected, Failed, Follower, Heir, Invited, Served};
        // Acquire: pairs with `decide` and `let_go`.
        let fate = self.fate.load(Acquire);
        let all = [Heir, Invited, Follower, Expected, Served, Failed, Drained, Dismissed];
        all.get(fate.wrapping_sub(Heir as u32) as usize).copied()
    }

    /// Stops anyone from choosing this waiter. It fails if somebody has, or if that is no news.
    pub(super) fn begin_leaving(&self) -> bool {
        self.change_undecided(LEAVING)
    }

    /// Stops anyone from running its body. It fails if it has a verdict.
    pub(super) fn keep_body(&self) -> bool {
        self.change_undecided(KEEPS_BODY)
    }

    fn change_undecided(&self, to: u32) -> bool {
        self.fate.fetch_update(Relaxed, Relaxed, |fate| (fate < LEAVING).then_some(to)).is_ok()
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.fate.load(Relaxed) == LEAVING
    }

    /// Relaxed: a verdict or a nudge follows.
    pub(super) fn post(&self, news: u32) {
        self.news.fetch_or(news, Relaxed);
    }

    pub(super) fn has(&self, news: u32) -> bool {
        self.news.load(Relaxed) & news != 0
    }

    /// Marks it as nudged, and says whether that is new.
    pub(super) fn begin_nudge(&self) -> bool {
        // AcqRel, pairing with `end_nudge`: a nudge that is left out is covered by the one under way.
        self.news.fetch_or(NUDGED, AcqRel) & NUDGED == 0
    }

    pub(super) fn end_nudge(&self) {
        // AcqRel: pairs with `begin_nudge`.
        self.news.fetch_and(!NUDGED, AcqRel);
    }

    pub(super) fn is_nudged(&self) -> bool {
        self.has(NUDGED)
    }
}
