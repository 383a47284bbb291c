//! The waiters of one region, and the lock that protects them.
//!
//! Waiters that share an evaluation form a *group*, whose oldest member is its *leader*. A ring
//! holds the leaders in the order in which they are tested, followed by the *arrivals*, which no
//! leaver has looked at yet. The [`Index`] holds every waiter but the arrivals.
//!
//! A group goes to the back of the ring when one of its members is chosen, and to the front when one
//! comes back that has lost. Within a group, the oldest eligible member is chosen.

#![allow(unsafe_code, reason = "the lock vouches for the lifetime of the nodes")]

use std::iter::successors;
use std::ops::Deref;

use super::index::{Index, older};
use super::mailbox::Verdict;
use super::ranks::{self, Ranks};
use super::waiter::{Class, Link, Node, Position, Testing};
use super::wakeups::Wakeups;
use crate::call::{Goal, Relation};
use crate::sys::atomics::{Cell, const_fn};
use crate::sys::races;
use crate::wait::Semaphore;

fn kind(goal: Goal) -> u8 {
    match goal {
        Goal::Key(relation, _) => 1 << relation as u8,
        _ => 1,
    }
}

/// Whether `value` rules out the whole group of `leader`, as far as can be told without the lock.
#[inline]
pub(super) fn rules_out(leader: Node<'_>, value: i64) -> bool {
    let goal = leader.goal();
    !goal.is_met_by(value) && (goal == Goal::True || leader.queued.goal_kinds.get() == 0)
}

#[repr(C)]
pub(super) struct Queue<'q> {
    head: Link<'q>,
    pub(super) index: Index<'q>,
    /// How many waiters in the ring's groups may leave of their own accord. Once it saturates, it
    /// stays so until the ring is empty.
    pub(super) may_withdraw: Cell<u16>,
    pub(super) testing: Cell<Testing>,
    /// Rounds may have passed over waiters for the sake of a turn or a claim that has ended since.
    pub(super) must_retest: Cell<bool>,
    lock: Semaphore,
}

/// A [`Queue`] behind its lock.
#[repr(transparent)]
pub(super) struct SharedQueue(Queue<'static>);

impl SharedQueue {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(Queue {
                head: Cell::new(None),
                index: Index::new(),
                may_withdraw: Cell::new(0),
                testing: Cell::new(Testing::No),
                must_retest: Cell::new(false),
                lock: Semaphore::raised(),
            })
        }
    }

    /// Runs `work` with the queue locked. The wake-ups that it makes due go to `wakeups`.
    #[inline]
    pub(super) fn with<R>(
        &self,
        wakeups: &mut Wakeups,
        work: impl for<'q> FnOnce(Line<'q>) -> R,
    ) -> R {
        let locked = self.0.lock.lock();
        // SAFETY: a node is alive while it is in the queue. Once out, it is alive until its own call or
        // its wake-up ends that, and neither can before the lock is released. No node gets out of `work`.
        let queue = unsafe { &*std::ptr::from_ref(&self.0).cast::<Queue<'_>>() };
        let result = work(Line { queue, wakeups });
        drop(locked);
        wakeups.send_to_sleepers();
        result
    }
}

/// The queue, while it is locked.
#[derive(Clone, Copy)]
pub(super) struct Line<'q> {
    queue: &'q Queue<'q>,
    pub(super) wakeups: &'q Wakeups,
}

impl<'q> Deref for Line<'q> {
    type Target = Queue<'q>;

    fn deref(&self) -> &Queue<'q> {
        self.queue
    }
}

impl<'q> Line<'q> {
    /// Whether nobody is asleep in it. It may still have turns and claims.
    pub(super) fn is_empty(self) -> bool {
        self.head.get().is_none()
    }

    /// Whether a post has to run before a call that has waited `since` then.
    pub(super) fn has_post_before(self, since: u64) -> bool {
        self.index.root.oldest_post().is_some_and(|posted| posted <= since)
    }

    pub(super) fn for_each(self, mut visit: impl FnMut(Node<'q>)) {
        self.index.for_each_in(ranks::of_classes(Class::TurnTaker, Class::Claim), &mut visit);
        self.arrivals().for_each(visit);
    }

    pub(super) fn first_leader(self) -> Option<Node<'q>> {
        self.head.get().filter(|node| node.queued.position.get() == Position::Leader)
    }

    pub(super) fn leader_after(self, leader: Node<'q>) -> Option<Node<'q>> {
        self.after(leader).filter(|node| node.queued.position.get() == Position::Leader)
    }

    pub(super) fn last_leader(self) -> Option<Node<'q>> {
        let before =
            |node: &Node<'q>| node.previous.get().filter(|_| Some(*node) != self.head.get());
        successors(self.tail(), before).find(|it| it.queued.position.get() != Position::Arrival)
    }

    pub(super) fn arrivals(self) -> impl Iterator<Item = Node<'q>> {
        let first = self.last_leader().map_or(self.head.get(), |leader| self.after(leader));
        successors(first, move |&node| self.after(node))
    }

    pub(super) fn push(self, node: Node<'q>) {
        races::ignore(&*node);
        node.queued.position.set(Position::Arrival);
        let others = if self.is_empty() { 0 } else { self.may_withdraw.get() };
        self.may_withdraw.set(others.saturating_add(node.may_withdraw.into()));
        self.link_last(node);
    }

    /// Puts the arrivals in their groups.
    #[inline]
    pub(super) fn admit_arrivals(self) {
        if self.tail().is_some_and(|it| it.queued.position.get() == Position::Arrival) {
            self.admit_all();
        }
    }

    #[inline(never)]
    fn admit_all(self) {
        // Waiters that were woken together come back in order, so each search goes on from the last.
        let mut last_senior: Option<Node<'q>> = None;
        // The iterator has found the next arrival before this one is moved.
        for node in self.arrivals() {
            let leader = self.admit(node);
            if node.queued.senior.get() {
                let is_ahead = |it: &Node<'q>| {
                    it.queued.position.get() == Position::Leader
                        && it.queued.senior.get()
                        && it.is_older_than(leader)
                };
                leader.queued.senior.set(true);
                self.unlink(leader);
                let first = last_senior.filter(is_ahead).or(self.head.get());
                match successors(first, |&it| self.after(it)).take_while(is_ahead).last() {
                    Some(before) => self.link_after(before, leader),
                    None => self.link_first(leader),
                }
                last_senior = Some(leader);
            }
        }
    }

    /// Returns the leader of its group.
    fn admit(self, node: Node<'q>) -> Node<'q> {
        let known = self.index.oldest_in(ranks::group(node));
        node.queued.position.set(Position::Leader);
        self.index.insert(node);
        let Some(known) = known else { return node };
        let goal_kinds = known.queued.goal_kinds.get() | kind(known.goal()) | kind(node.goal());
        known.queued.goal_kinds.set(goal_kinds);
        known.queued.untested.set(known.queued.untested.get() || node.queued.untested.get());
        self.unlink(node);
        if known.is_older_than(node) {
            node.queued.position.set(Position::Member);
            return known;
        }
        known.queued.position.set(Position::Member);
        known.queued.senior.set(known.queued.senior.get() || node.queued.senior.get());
        self.succeed(known, node);
        node
    }

    /// The oldest waiter in `leader`'s group that may enter when its guard or key yields `value`.
    pub(super) fn eligible(self, leader: Node<'q>, value: i64) -> Option<Node<'q>> {
        if leader.goal().is_met_by(value) {
            return Some(leader);
        }
        if rules_out(leader, value) {
            return None;
        }
        Relation::ALL
            .into_iter()
            .filter(|&relation| leader.queued.goal_kinds.get() & kind(Goal::Key(relation, 0)) != 0)
            .map(|relation| self.index.oldest_met(leader, relation, value))
            .fold(None, older)
    }

    /// Takes `node` out, and sends the rest of `leader`'s group to the back. Returns that group's leader.
    pub(super) fn take_from_group(self, leader: Node<'q>, node: Node<'q>) -> Option<Node<'q>> {
        let successor = self.remove(node);
        let leader = if node == leader { successor? } else { leader };
        leader.queued.senior.set(false);
        if let Some(last) = self.last_leader().filter(|&last| last != leader) {
            self.unlink(leader);
            self.link_after(last, leader);
        }
        Some(leader)
    }

    pub(super) fn move_to_front(self, leader: Node<'q>) {
        self.unlink(leader);
        self.link_first(leader);
    }

    /// Has `node`, which is out, woken with a verdict. `None` means that it has begun to leave, or
    /// has one already.
    pub(super) fn wake(self, node: Node<'q>, verdict: Verdict) -> Option<Verdict> {
        assert!(node.queued.position.get() == Position::Out);
        assert!(node.is_on_heap || verdict != Verdict::Expected);
        // SAFETY: it is out, and has just been given the verdict.
        node.mailbox.decide(verdict).inspect(|&given| unsafe { self.wakeups.add(node, given) })
    }

    /// Takes out a waiter that has begun to leave. If its guard is being tested just now, this
    /// returns `false`, and the waiter gets a verdict once it is out.
    pub(super) fn withdraw(self, node: Node<'q>) -> bool {
        if node.queued.testing.get() == Testing::Yes {
            node.queued.testing.set(Testing::Awaited);
            return false;
        }
        self.remove(node);
        true
    }

    /// Sends every waiter away, as soon as no guard is being tested.
    pub(super) fn dismiss_all(self) {
        if self.testing.get() != Testing::No {
            return self.testing.set(Testing::Awaited);
        }
        self.admit_arrivals();
        self.dismiss(ranks::of_classes(Class::TurnTaker, Class::Claim), Verdict::Dismissed);
    }

    /// Sends away the waiters in `ranks`, up to one whose guard is being tested.
    pub(super) fn dismiss(self, ranks: impl Ranks, verdict: Verdict) {
        let is_free = |node: &Node<'q>| node.queued.testing.get() == Testing::No;
        while let Some(node) = self.index.oldest_in(ranks).filter(is_free) {
            self.remove(node);
            self.wake(node, verdict);
        }
    }

    /// Takes `node` out if it is in, and returns the waiter that leads its group in its place.
    pub(super) fn remove(self, node: Node<'q>) -> Option<Node<'q>> {
        use Position::{Arrival, Leader, Member, Out};

        let position = node.queued.position.get();
        if !matches!(position, Out | Arrival) {
            self.index.remove(node);
        }
        node.queued.position.set(Out);
        if matches!(position, Arrival | Leader | Member)
            && node.may_withdraw
            && self.may_withdraw.get() != u16::MAX
        {
            self.may_withdraw.set(self.may_withdraw.get() - 1);
        }
        if !matches!(position, Arrival | Leader) {
            return None;
        }
        let is_alone = node.queued.goal_kinds.get() == 0;
        let successor = if is_alone { None } else { self.index.oldest_in(ranks::group(node)) };
        match successor {
            Some(successor) => self.succeed(node, successor),
            None => self.unlink(node),
        }
        successor
    }

    fn after(self, node: Node<'q>) -> Option<Node<'q>> {
        node.next.get().filter(|&next| Some(next) != self.head.get())
    }

    fn tail(self) -> Option<Node<'q>> {
        self.head.get()?.previous.get()
    }

    /// Makes `new` the leader in `old`'s place.
    fn succeed(self, old: Node<'q>, new: Node<'q>) {
        new.queued.position.set(Position::Leader);
        new.queued.goal_kinds.set(old.queued.goal_kinds.get());
        new.queued.untested.set(old.queued.untested.get());
        new.queued.senior.set(old.queued.senior.get());
        self.link_after(old, new);
        self.unlink(old);
    }

    fn link_first(self, node: Node<'q>) {
        self.link_last(node);
        self.head.set(Some(node));
    }

    fn link_last(self, node: Node<'q>) {
        match self.tail() {
            Some(tail) => self.link_after(tail, node),
            None => {
                join(Some(node), Some(node));
                self.head.set(Some(node));
            }
        }
    }

    fn link_after(self, anchor: Node<'q>, node: Node<'q>) {
        join(Some(node), anchor.next.get());
        join(Some(anchor), Some(node));
    }

    fn unlink(self, node: Node<'q>) {
        let next = node.next.get();
        join(node.previous.get(), next);
        if self.head.get() == Some(node) {
            self.head.set(next.filter(|&next| next != node));
        }
    }
}

fn join<'q>(before: Option<Node<'q>>, after: Option<Node<'q>>) {
    if let (Some(a), Some(b)) = (before, after) {
        a.next.set(after);
        b.previous.set(before);
    }
}
