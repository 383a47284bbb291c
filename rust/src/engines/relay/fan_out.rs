//! Waking several threads at once, so that a burst does not pay the scheduler's delay for each in turn.
//!
//! A true guard does not say how many can go, so one body wakes one thread, the heir. *Followers* are
//! woken on two signs that there is more: another body has ended while the heir is on its way, or the heir
//! has been inside and another can still go. A follower owes nobody anything. If it finds its guard false
//! it has not lost, and goes back to its place.
//!
//! The round only notes whom it finds, and wakes them all at its end, so none waits for another's guard.

use std::iter::successors;
use std::sync::atomic::AtomicI8;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Relay;
use super::mailbox::Verdict;
use super::queue::Line;
use super::state::{CLAIMED, POSTED};
use super::waiter::Node;
use crate::call::Runtime;

/// It bounds how long one exit takes. The heir, which is woken first, goes on with the rest.
const MOST: i8 = 64;

/// Once followers are no use, this many heirs have none. So few wake-ups are wasted on finding that out.
const REST: i8 = if cfg!(loom) { 0 } else { 16 };

/// Whether a round wakes followers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FanOut {
    No,
    /// There is an heir, so it wakes one follower and does nothing else.
    BesideHeir,
    /// The heir has been inside.
    WithNextHeir,
}

/// How many followers an heir may have. It grows while they get in, and shrinks while they do not.
/// Relaxed: only the region's holder uses it.
#[repr(transparent)]
pub(super) struct Allowance(AtomicI8);

impl Allowance {
    pub(super) const fn new() -> Self {
        // A model has too few threads to earn one.
        Self(AtomicI8::new(cfg!(loom) as i8))
    }

    pub(super) fn get(&self) -> u8 {
        self.0.load(Relaxed).try_into().unwrap_or(0)
    }

    /// Notes that one heir's exit has chosen the next, and this many followers.
    fn note_woken(&self, followers: u8) {
        match self.0.load(Relaxed) {
            resting @ ..=0 => self.0.store(resting + 1, Relaxed),
            // Looking for them has cost some guards.
            unused if followers == 0 => self.0.store(unused - 1, Relaxed),
            all if followers == self.get() => {
                self.0.store(all.saturating_mul(4).min(MOST), Relaxed)
            }
            _ => {}
        }
    }

    pub(super) fn note_follower(&self, got_in: bool) {
        let next = match self.0.load(Relaxed) {
            allowance if got_in => MOST.min(allowance + 1),
            allowance @ 2.. => allowance - 1,
            _ => -REST,
        };
        self.0.store(next, Relaxed);
    }
}

/// For a waiter that has found its guard false. One that only waits for the region would find it held by the
/// others, and a runtime's threads would queue for its lock.
pub(super) fn may_follow(node: Node<'_>) -> bool {
    let is_plain = node.request.runtime == Runtime::NATIVE && !node.request.delegates();
    is_plain && !node.is_on_heap && node.writes() && node.losses == 0
}

impl Relay {
    pub(super) fn most_to_wake(&self, fan_out: FanOut) -> u8 {
        if fan_out == FanOut::WithNextHeir { 1 + self.followers.get() } else { 1 }
    }

    /// Takes the notes off the `count` leaders that a round has found, and wakes their groups' eligible members
    /// in order, up to one that may not follow. It says whether it has made the first of them the heir.
    #[inline(never)]
    pub(super) fn wake_found(&self, line: Line<'_>, fan_out: FanOut, count: u8) -> bool {
        let (mut woken, mut goes_on) = (0, self.state.load() & (CLAIMED | POSTED) == 0);
        let (most, needs_heir) = (self.most_to_wake(fan_out), fan_out == FanOut::WithNextHeir);
        // The iterator has found the next leader before this one is moved.
        let leaders = successors(line.first_leader(), |&leader| line.leader_after(leader));
        let found = leaders.filter_map(|leader| Some((leader, leader.queued.found.replace(None)?)));
        for (leader, value) in found.take(count.into()) {
            let mut leads = Some(leader);
            while let Some(leader) = leads
                && let Some(node) = line.eligible(leader, value)
            {
                goes_on &= woken < most && node.may_follow.get();
                if !goes_on {
                    break;
                }
                leads = line.take_from_group(leader, node);
                let verdict =
                    if needs_heir && woken == 0 { Verdict::Heir } else { Verdict::Follower };
                woken += u8::from(line.wake(node, verdict).is_some());
            }
        }
        let followers = woken.checked_sub(1).filter(|_| needs_heir);
        followers.inspect(|&followers| self.followers.note_woken(followers)).is_some()
    }
}
