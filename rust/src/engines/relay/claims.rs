//! Turns and claims: what the queue keeps of waiters that have been woken and may be slow to come.
//!
//! Nothing makes an executor poll a task, so nobody may wait for one without a limit, except the tasks
//! that stall or run together with it. The others *watch* its claim: they keep their place in line, and
//! have a timer for the end of its lease (R8).

use super::mailbox::{LAPSED, RIPE, Verdict};
use super::overtaking::Entrant;
use super::queue::Line;
use super::ranks::{self, LATE};
use super::state::{CLAIMED, TURN_OUT};
use super::waiter::{Class, Node, Position};
use crate::call::Executor;
use crate::sys::{self, races};
use crate::wait::Deadline;

/// A Rust future that promised nothing, and has not come this many nanoseconds after it was woken,
/// may never come. A runtime that is merely loaded is seldom this late.
pub(crate) const STALL: u64 = 50_000_000;

/// When its claim lapses. It never does while the waiter has to wait for a holder.
fn lease_end(claim: Node<'_>) -> Deadline {
    if claim.mailbox.has(RIPE) { after_waking(claim, claim.lease) } else { Deadline::NEVER }
}

fn after_waking(node: Node<'_>, nanos: u64) -> Deadline {
    Deadline::from_nanos(node.mailbox.woken_at.get().saturating_add(nanos))
}

impl<'q> Line<'q> {
    /// Which of the notes `TURN_OUT` and `CLAIMED` are true of it.
    pub(super) fn gates(self) -> u32 {
        let has = |class| self.index.first_in(ranks::of_classes(class, class)).is_some();
        u32::from(has(Class::Turn)) * TURN_OUT + u32::from(has(Class::Claim)) * CLAIMED
    }

    pub(super) fn oldest_sleeper(self) -> Option<Node<'q>> {
        self.index.oldest_in(ranks::of_classes(Class::TurnTaker, Class::Sleeper))
    }

    fn oldest_turn(self, executor: Executor) -> Option<Node<'q>> {
        self.index.oldest_in(ranks::of_executor(Class::Turn, executor))
    }

    fn has_late_turn(self, executor: Executor) -> bool {
        self.index.first_in(ranks::turns_for(executor, LATE)).is_some()
    }

    /// Whether `executor` may be given a turn after this many exits. Each body is worth one (R7).
    pub(super) fn is_turn_due(self, executor: Executor, exits: u32) -> bool {
        self.oldest_turn(executor).is_none_or(|turn| {
            exits.wrapping_sub(turn.queued.covers.get()).cast_signed() > 0
                && !self.has_late_turn(executor)
        })
    }

    /// Notes that the bodies up to this count of exits need no further turn of `executor`. It says
    /// `false` if that has none out.
    pub(super) fn cover(self, executor: Executor, exits: u32) -> bool {
        self.oldest_turn(executor).inspect(|turn| turn.queued.covers.set(exits)).is_some()
    }

    /// Whether a task with this `code` would take what an older one of its executor was woken for.
    pub(super) fn has_turn_before(self, executor: Executor, code: usize, since: u64) -> bool {
        let oldest = |code| self.index.oldest_in(ranks::turns_for(executor, code));
        let is_before = |code| oldest(code).is_some_and(|turn| turn.info.since < since);
        is_before(code) || is_before(LATE)
    }

    /// Wakes `node`, which is out, and keeps it as a turn or a claim. It fails if the waiter is leaving.
    pub(super) fn expect(self, node: Node<'q>, position: Position) -> bool {
        if position == Position::Claim {
            self.start_lease(node);
        } else if node.executor == Executor::FUTURES {
            node.mailbox.woken_at.set(sys::now());
        }
        self.wake(node, Verdict::Expected).inspect(|_| self.file(node, position)).is_some()
    }

    pub(super) fn file(self, node: Node<'q>, position: Position) {
        races::ignore(&*node);
        let (class, code) = match position {
            Position::Claim => (Class::Claim, 0),
            Position::LateTurn => (Class::Turn, LATE),
            _ => (Class::Turn, node.code),
        };
        node.queued.position.set(position);
        node.class.set(class);
        node.identity.set([code, 0, 0]);
        self.index.insert(node);
    }

    fn start_lease(self, claim: Node<'q>) {
        claim.mailbox.woken_at.set(sys::now());
        claim.mailbox.post(RIPE);
    }

    pub(super) fn oldest_claim(self) -> Option<Node<'q>> {
        self.index.oldest_in(ranks::of_classes(Class::Claim, Class::Claim))
    }

    pub(super) fn claim_before(self, entrant: Entrant) -> Option<Node<'q>> {
        self.oldest_claim().filter(|claim| entrant.yields_to(&claim.info, claim.losses))
    }

    /// Whether it has a post that no claim holds back. Unless it `keeps_order`, it goes past one when a try would.
    pub(super) fn has_post_due(self, keeps_order: bool) -> bool {
        self.index.root.oldest_post().is_some_and(|since| {
            let post =
                Entrant { since, blocks: None, blocks_poller: false, is_last_try: !keeps_order };
            self.claim_before(post).is_none()
        })
    }

    /// A post that a claim holds back has no timer, so all who may be waiting for it watch that claim.
    pub(super) fn watch_for_posts(self) {
        let is_enough = |claim: &Node<'q>| {
            claim.executor != Executor::UNKNOWN && self.all_wait_for(claim.executor)
        };
        let Some(claim) = self.oldest_claim().filter(|claim| !is_enough(claim)) else { return };
        let leaders = std::iter::successors(self.first_leader(), |&it| self.leader_after(it));
        leaders.for_each(|leader| self.have_group_watch(claim, leader));
    }

    /// Call before the region is left free. Tells the oldest claimant so, and says whether that is new.
    pub(super) fn ripen_claim(self) -> bool {
        let Some(claim) = self.oldest_claim() else { return false };
        let is_new = !claim.mailbox.has(RIPE);
        if is_new {
            self.start_lease(claim);
            self.wakeups.nudge(claim);
        }
        if claim.executor == Executor::UNKNOWN || self.has_others(Class::Claim, claim.executor) {
            let claims = ranks::of_classes(Class::Claim, Class::Claim);
            self.index.for_each_in(claims, |other| self.have_watch(claim, other));
        }
        is_new
    }

    /// Whether `class` has waiters of another executor than this, which is not `UNKNOWN`.
    fn has_others(self, class: Class, Executor(executor): Executor) -> bool {
        let has = |first, last| {
            let ranks = ranks::of_executors(class, Executor(first), Executor(last));
            self.index.first_in(ranks).is_some()
        };
        has(0, executor - 1) || has(executor + 1, usize::MAX)
    }

    /// Whether all who are asleep wait for a turn of `executor`, which is not `UNKNOWN`.
    pub(super) fn all_wait_for(self, executor: Executor) -> bool {
        self.index.first_in(ranks::of_classes(Class::Sleeper, Class::Sleeper)).is_none()
            && !self.has_others(Class::TurnTaker, executor)
    }

    /// Sees to it that `node`, or another that it can rely on, has a timer for the end of `claim`.
    pub(super) fn have_group_watch(self, claim: Node<'q>, node: Node<'q>) {
        if node.is_on_heap && node.executor == Executor::UNKNOWN {
            self.index.for_each_in(ranks::group(node), |member| self.have_watch(claim, member));
        } else {
            self.have_watch(claim, node);
        }
    }

    fn have_watch(self, claim: Node<'q>, node: Node<'q>) {
        if node != claim && !node.relies_on(&claim) && !node.queued.watching.replace(true) {
            self.wakeups.nudge(node);
        }
    }

    /// When `node` has to look again without being woken.
    pub(super) fn next_look(self, node: Node<'q>) -> Deadline {
        let before_posts = || self.oldest_claim().filter(|_| self.has_post_before(u64::MAX));
        let claim = self.claim_before(node.entrant()).or_else(before_posts);
        let watched = claim.filter(|it| !node.relies_on(it)).map_or(Deadline::NEVER, lease_end);
        node.queued.watching.set(watched != Deadline::NEVER);
        let own = (node.queued.position.get() == Position::Claim).then_some(node).map(lease_end);
        // The watchdog reports a stall only once.
        let relied_on = (node.executor == Executor::FUTURES)
            .then(|| claim.filter(|it| it.mailbox.has(RIPE)).or(self.oldest_turn(node.executor)));
        let stalled = relied_on.flatten().filter(|&it| after_waking(it, STALL).has_passed());
        let stalled = stalled.map(|it| after_waking(it, it.lease));
        own.into_iter().chain(stalled).fold(watched, Deadline::min)
    }

    /// Ends the claims that have lapsed, and the turns of futures that have stalled. Returns whether there
    /// was any. If it is a `sleeper` that finds a future stalled, others may have stopped too, so they are
    /// all sent away. Those that are alive come back to their places.
    pub(super) fn end_lapsed(self, sleeper: Option<Node<'q>>) -> bool {
        let own = || sleeper.filter(|node| node.queued.position.get() == Position::Claim);
        let has_lapsed = |claim: &Node<'q>| lease_end(*claim).has_passed();
        let mut any = false;
        while let Some(claim) = own().filter(has_lapsed).or(self.oldest_claim().filter(has_lapsed))
        {
            any = true;
            self.remove(claim);
            claim.mailbox.post(LAPSED);
            if claim.mailbox.verdict().is_some() && claim.takes_turns() {
                self.file(claim, Position::LateTurn);
            } else {
                self.wake(claim, Verdict::Dismissed);
            }
        }
        let is_stalled = |turn: &Node<'q>| after_waking(*turn, STALL.max(turn.lease)).has_passed();
        let stalled = || self.oldest_turn(Executor::FUTURES).filter(is_stalled);
        if stalled().is_some() {
            any = true;
            std::iter::from_fn(stalled).for_each(|turn| _ = self.remove(turn));
            if sleeper.is_some() {
                self.dismiss(
                    ranks::of_executor(Class::TurnTaker, Executor::FUTURES),
                    Verdict::Dismissed,
                );
            }
        }
        any
    }
}
