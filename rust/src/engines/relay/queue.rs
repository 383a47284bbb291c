//! The waiters of one region, and the lock that protects them.
//!
//! Waiters that share an evaluation form a *group*, whose oldest member is its *leader*. A ring
//! holds the leaders in the order in which they are tested, followed by the *arrivals*, which no
//! leaver has looked at yet. The [`Index`] holds every waiter but the arrivals.
//!
//! Groups take turns: a group goes to the back of the ring when one of its members is chosen.
//! Within a group, the oldest eligible member is chosen.
//!
//! Ahead of the leaders, the ring has the tasks that have been given their executor's *turn*.

use std::ops::Deref;

use super::index::{Index, older};
use super::waiter::{Node, Place, Testing, Verdict, Wakeup, Wakeups};
use crate::call::{Executor, Goal, Relation};
use crate::sys::atomics::{Cell, const_fn};
use crate::sys::races;
use crate::wait::{Lock, Semaphore};

fn kind(goal: Goal) -> u8 {
    match goal {
        Goal::Key(relation, _) => 1 << relation as u8,
        _ => 1,
    }
}

/// Consecutive leaders that stay alive and linked while a leaver tests them without the lock.
pub(super) struct Run {
    pub(super) first: Node,
    pub(super) last: Node,
}

impl Run {
    /// Whether `value` rules out the whole group of `leader`, as far as can be told without the lock.
    #[inline]
    pub(super) fn rules_out(leader: Node, value: i64) -> bool {
        let goal = leader.goal();
        !goal.is_met_by(value) && (goal == Goal::True || leader.queued.goal_kinds.get() == 0)
    }
}

/// A [`Queue`] behind its lock.
#[repr(transparent)]
pub(super) struct SharedQueue(Queue);

impl SharedQueue {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(Queue {
                head: Cell::new(None),
                index: Index::new(),
                may_withdraw: Cell::new(0),
                lock: Semaphore::raised(),
                testing: Cell::new(Testing::No),
                turn_ended: Cell::new(false),
            })
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { queue: &self.0, _lock: self.0.lock.lock() }
    }
}

pub(super) struct Locked<'a> {
    queue: &'a Queue,
    _lock: Lock<'a>,
}

impl Deref for Locked<'_> {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        self.queue
    }
}

#[repr(C)]
pub(super) struct Queue {
    head: Cell<Option<Node>>,
    index: Index,
    /// How many waiters may leave of their own accord. Once it saturates, it stays so until the
    /// queue is empty.
    may_withdraw: Cell<u16>,
    testing: Cell<Testing>,
    /// Rounds may have passed over tasks for the sake of a turn that has ended since.
    turn_ended: Cell<bool>,
    lock: Semaphore,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.head.get().is_none()
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(Node)) {
        self.index.for_each(&mut visit);
        std::iter::successors(self.first_arrival(), |&node| self.after(node)).for_each(visit);
    }

    pub(super) fn leader_after(&self, leader: Node) -> Option<Node> {
        self.after(leader).filter(|node| node.queued.place.get() == Place::Leader)
    }

    pub(super) fn push(&self, node: Node) {
        races::ignore(&*node);
        self.count_in(node, Place::Arrival);
        self.link_last(node);
    }

    fn count_in(&self, node: Node, place: Place) {
        node.queued.place.set(place);
        let others = if self.head.get().is_some() { self.may_withdraw.get() } else { 0 };
        self.may_withdraw.set(others.saturating_add(node.may_withdraw.into()));
    }

    /// Puts arrivals in their groups, and returns the waiter that a round starts with. If `all`,
    /// that is the first leader. If not, it is the first untested arrival, where admission stops.
    pub(super) fn admit_arrivals(&self, all: bool) -> Option<Node> {
        let mut next = self.first_arrival();
        while let Some(node) = next.filter(|node| all || !node.queued.untested.get()) {
            next = self.after(node);
            self.admit(node);
        }
        if all { self.after_turns() } else { next }
    }

    fn admit(&self, node: Node) {
        node.queued.place.set(Place::Leader);
        if let Some(leader) = self.index.insert(node) {
            let goal_kinds =
                leader.queued.goal_kinds.get() | kind(leader.goal()) | kind(node.goal());
            let (oldest, other) = if older(Some(leader), Some(node)) == Some(node) {
                (node, leader)
            } else {
                (leader, node)
            };
            oldest.queued.goal_kinds.set(goal_kinds);
            other.queued.place.set(Place::Member);
            self.unlink(node);
            if oldest == leader {
                return;
            }
            self.succeed(leader, node);
        }
        if node.senior {
            self.unlink(node);
            match self.turns().last() {
                Some(turn) => self.link_after(turn, node),
                None => self.link_first(node),
            }
        }
    }

    /// The oldest waiter in `leader`'s group that may enter when its guard or key yields `value`.
    pub(super) fn eligible(&self, leader: Node, value: i64) -> Option<Node> {
        if leader.goal().is_met_by(value) {
            return Some(leader);
        }
        if Run::rules_out(leader, value) {
            return None;
        }
        Relation::ALL
            .into_iter()
            .filter(|&relation| leader.queued.goal_kinds.get() & kind(Goal::Key(relation, 0)) != 0)
            .map(|relation| self.index.oldest_met(leader.group(), relation, value))
            .fold(None, older)
    }

    /// Takes `node` out, and sends the rest of `leader`'s group to the back. `None` means that the
    /// waiter was already leaving.
    pub(super) fn choose(&self, leader: Node, node: Node, verdict: Verdict) -> Option<Wakeup> {
        let successor = self.remove(node);
        if let Some(leader) = if node == leader { successor } else { Some(leader) }
            && let Some(last) = self.last_leader().filter(|&last| last != leader)
        {
            self.unlink(leader);
            self.link_after(last, leader);
        }
        node.decide(verdict)
    }

    /// [Chooses](Self::choose) a task, and keeps it in the queue to show that its turn is out.
    pub(super) fn give_turn(&self, leader: Node, node: Node) -> Option<Wakeup> {
        let wakeup = self.choose(leader, node, Verdict::Invited)?;
        self.count_in(node, Place::Turn);
        self.link_first(node);
        Some(wakeup)
    }

    pub(super) fn is_turn_out(&self, executor: Executor) -> bool {
        executor != Executor::UNKNOWN && self.turns().any(|turn| turn.executor == executor)
    }

    /// Takes `node` out if it has a turn. Returns whether that makes a round due.
    pub(super) fn end_turn(&self, node: Node) -> bool {
        if node.queued.place.get() != Place::Turn {
            return false;
        }
        self.remove(node);
        self.turn_ended.set(!self.is_empty());
        self.turn_ended.get()
    }

    /// Whether no waiter has come and no turn has ended since a round admitted all arrivals.
    pub(super) fn is_unchanged(&self) -> bool {
        !self.turn_ended.get() && self.first_arrival().is_none()
    }

    /// Whether a turn has ended since this was last asked.
    pub(super) fn take_turn_ended(&self) -> bool {
        self.turn_ended.replace(false)
    }

    /// Lets the caller test leaders from `first` on, without the lock, until [`Self::end_run`].
    ///
    /// A waiter that may leave has to be pinned, and it must not wait for other waiters' guards. So
    /// while there is one, each run is a single leader. Otherwise nothing can change the leaders'
    /// links, and one run covers them all.
    pub(super) fn begin_run(&self, first: Node) -> Run {
        self.testing.set(Testing::Yes);
        if self.may_withdraw.get() == 0 && first.queued.place.get() == Place::Leader {
            return Run { first, last: self.last_leader().unwrap_or(first) };
        }
        first.queued.testing.set(Testing::Yes);
        Run { first, last: first }
    }

    /// Does what was put off during `run`. Returns whether its leaders are still in the queue.
    pub(super) fn end_run(&self, Run { first, .. }: Run, tasks: &mut Wakeups) -> bool {
        let closed = self.testing.replace(Testing::No) == Testing::Awaited;
        let leaving = first.queued.testing.get() == Testing::Awaited;
        if first.queued.testing.get() == Testing::Yes {
            first.queued.testing.set(Testing::No);
        }
        if leaving {
            self.remove(first);
            tasks.add(Some(Wakeup(first)));
        }
        if closed {
            self.dismiss_all(tasks);
        }
        !leaving && !closed
    }

    /// Takes out a waiter that has begun to leave. If its guard is being tested just now, this
    /// returns `false`, and the waiter gets a wake-up once it is out.
    pub(super) fn withdraw(&self, node: Node) -> bool {
        if node.queued.testing.get() == Testing::Yes {
            node.queued.testing.set(Testing::Awaited);
            return false;
        }
        self.remove(node);
        true
    }

    /// Sends every waiter away, as soon as no guard is being tested.
    pub(super) fn dismiss_all(&self, tasks: &mut Wakeups) {
        if self.testing.get() != Testing::No {
            return self.testing.set(Testing::Awaited);
        }
        while let Some(node) = self.head.get() {
            self.remove(node);
            tasks.add(node.decide(Verdict::Dismissed));
        }
    }

    /// Takes `node` out if it is in, and returns the waiter that leads its group in its place.
    pub(super) fn remove(&self, node: Node) -> Option<Node> {
        let place = node.queued.place.replace(Place::Out);
        if place == Place::Out {
            return None;
        }
        if node.may_withdraw && self.may_withdraw.get() != u16::MAX {
            self.may_withdraw.set(self.may_withdraw.get() - 1);
        }
        if matches!(place, Place::Leader | Place::Member) {
            self.index.remove(node);
        }
        if place == Place::Member {
            return None;
        }
        let goal_kinds = node.queued.goal_kinds.get();
        let is_alone = goal_kinds == 0 || place == Place::Turn;
        let successor = if is_alone { None } else { self.index.oldest_of_group(node) };
        match successor {
            Some(successor) => {
                successor.queued.place.set(Place::Leader);
                successor.queued.goal_kinds.set(goal_kinds);
                self.succeed(node, successor);
            }
            None => self.unlink(node),
        }
        successor
    }

    fn after(&self, node: Node) -> Option<Node> {
        node.next.get().filter(|&next| Some(next) != self.head.get())
    }

    fn ring(&self) -> impl Iterator<Item = Node> {
        std::iter::successors(self.head.get(), |&node| self.after(node))
    }

    fn turns(&self) -> impl Iterator<Item = Node> {
        self.ring().take_while(|node| node.queued.place.get() == Place::Turn)
    }

    fn after_turns(&self) -> Option<Node> {
        self.ring().find(|node| node.queued.place.get() != Place::Turn)
    }

    fn first_arrival(&self) -> Option<Node> {
        self.last_leader().map_or(self.head.get(), |leader| self.after(leader))
    }

    fn tail(&self) -> Option<Node> {
        self.head.get()?.previous.get()
    }

    /// The last node that is not an arrival, which may be a turn if there are no leaders.
    fn last_leader(&self) -> Option<Node> {
        let mut node = self.tail()?;
        while node.queued.place.get() == Place::Arrival {
            node = node.previous.get().filter(|_| Some(node) != self.head.get())?;
        }
        Some(node)
    }

    /// Puts `new` in `old`'s place in the ring.
    fn succeed(&self, old: Node, new: Node) {
        self.link_after(old, new);
        self.unlink(old);
    }

    fn link_first(&self, node: Node) {
        self.link_last(node);
        self.head.set(Some(node));
    }

    fn link_last(&self, node: Node) {
        match self.tail() {
            Some(tail) => self.link_after(tail, node),
            None => {
                join(Some(node), Some(node));
                self.head.set(Some(node));
            }
        }
    }

    fn link_after(&self, anchor: Node, node: Node) {
        join(Some(node), anchor.next.get());
        join(Some(anchor), Some(node));
    }

    fn unlink(&self, node: Node) {
        let next = node.next.get();
        join(node.previous.get(), next);
        if self.head.get() == Some(node) {
            self.head.set(next.filter(|&next| next != node));
        }
    }
}

fn join(before: Option<Node>, after: Option<Node>) {
    if let (Some(a), Some(b)) = (before, after) {
        a.next.set(after);
        b.previous.set(before);
    }
}
