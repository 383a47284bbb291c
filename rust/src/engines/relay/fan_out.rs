//! Waking several threads at once, so that a burst does not pay the scheduler's delay for each in turn.
//!
//! A true guard does not say how many can go, so one body wakes one thread, the heir. *Followers* are
//! woken on two signs that there is more: another body has ended while the heir is on its way, or the heir
//! has been inside and another can still go. A follower owes nobody anything. If it finds its guard false
//! it has not lost, and goes back to its place.
//!
//! The round only notes whom it finds, and wakes them all at its end, so none waits for another's guard.

use std::iter::successors;

use super::engine::Relay;
use super::mailbox::Verdict;
use super::queue::Line;
use super::state::{CLAIMED, POSTED};
use super::waiter::Node;
use crate::call::Runtime;

/// Whether a round wakes followers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FanOut {
    No,
    /// There is an heir, so it wakes one follower and does nothing else.
    BesideHeir,
    /// The heir has been inside.
    WithNextHeir,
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
