//! The waiters, ordered by what they wait for: a treap whose links are in the waiters themselves.
//!
//! Every node knows the oldest waiter below it, so the oldest waiter in any range is found in
//! O(log n) expected steps. Nothing here allocates or recurses.
//!
//! Of the waiters with one guard, only the oldest is in the tree. The others stand behind it in a ring,
//! so that a pool's cost does not depend on its size.

use std::iter::successors;
use std::ops::RangeInclusive;

use super::waiter::{Group, Node};
use crate::call::{Goal, Relation};
use crate::sys::atomics::{Cell, const_fn};

const LEFT: usize = 0;
const RIGHT: usize = 1;
const OLDER: usize = 0;
const YOUNGER: usize = 1;

/// A position in the index. The waiters of one group are neighbours.
type Rank = (Group, Option<(Relation, i64)>);

fn rank(node: Node) -> Rank {
    match node.goal() {
        Goal::Key(relation, target) => (node.group(), Some((relation, target))),
        _ => (node.group(), None),
    }
}

/// The ranks of the waiters that share an evaluation with `node`.
fn group(node: Node) -> RangeInclusive<Rank> {
    match rank(node) {
        (key, Some(_)) => {
            (key, Some((Relation::Equal, i64::MIN)))..=(key, Some((Relation::NotEqual, i64::MAX)))
        }
        guard => guard..=guard,
    }
}

/// The one that has waited longer.
pub(super) fn older(a: Option<Node>, b: Option<Node>) -> Option<Node> {
    match (a, b) {
        (Some(a), Some(b)) => Some(if (a.info.since, a) <= (b.info.since, b) { a } else { b }),
        _ => a.or(b),
    }
}

/// A node's place in the heap order. Stacks sit at regular distances, so the address is mixed well.
fn priority(node: Node) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (node.as_ptr().addr() as u64 >> 6).wrapping_mul(ODD);
    (mixed ^ (mixed >> 29)).wrapping_mul(ODD)
}

fn child(node: Node, side: usize) -> Option<Node> {
    node.branches.children[side].get()
}

fn oldest_under(node: Option<Node>) -> Option<Node> {
    node?.branches.oldest.get()
}

fn recount(node: Node) {
    let below = older(oldest_under(child(node, LEFT)), oldest_under(child(node, RIGHT)));
    node.branches.oldest.set(older(Some(node), below));
}

fn peer(node: Node, side: usize) -> Node {
    node.branches.peers[side].get().unwrap_or(node)
}

fn join_peers(older: Node, younger: Node) {
    older.branches.peers[YOUNGER].set(Some(younger));
    younger.branches.peers[OLDER].set(Some(older));
}

#[repr(C)]
pub(super) struct Index {
    root: Cell<Option<Node>>,
}

impl Index {
    const_fn! {
        pub(super) fn new() -> Self {
            Self { root: Cell::new(None) }
        }
    }

    /// Visits every waiter, from the leftmost on.
    pub(super) fn for_each(&self, mut visit: impl FnMut(Node)) {
        let leftmost = |top: Node| successors(Some(top), |&node| child(node, LEFT)).last();
        let mut at = self.root.get().and_then(leftmost);
        while let Some(node) = at {
            let next = |&at: &Node| Some(peer(at, YOUNGER)).filter(|&next| next != node);
            successors(Some(node), next).for_each(&mut visit);
            at = child(node, RIGHT).and_then(leftmost).or_else(|| {
                let is_right_child = |node: Node| {
                    node.branches.parent.get().filter(|&parent| child(parent, RIGHT) == Some(node))
                };
                successors(Some(node), |&node| is_right_child(node)).last()?.branches.parent.get()
            });
        }
    }

    /// The oldest waiter that shares an evaluation with `node`.
    pub(super) fn oldest_of_group(&self, node: Node) -> Option<Node> {
        self.oldest_in(&group(node))
    }

    /// The oldest waiter on `key` whose target, under `relation`, is met by `value`.
    pub(super) fn oldest_met(&self, key: Group, relation: Relation, value: i64) -> Option<Node> {
        let between = |low, high| {
            self.oldest_in(&((key, Some((relation, low)))..=(key, Some((relation, high)))))
        };
        match relation {
            Relation::Equal => between(value, value),
            Relation::AtLeast => between(i64::MIN, value),
            Relation::AtMost => between(value, i64::MAX),
            Relation::NotEqual => older(
                value.checked_sub(1).and_then(|below| between(i64::MIN, below)),
                value.checked_add(1).and_then(|above| between(above, i64::MAX)),
            ),
        }
    }

    fn oldest_in(&self, range: &RangeInclusive<Rank>) -> Option<Node> {
        let mut top = self.root.get()?;
        loop {
            let rank = rank(top);
            if rank < *range.start() {
                top = child(top, RIGHT)?;
            } else if rank > *range.end() {
                top = child(top, LEFT)?;
            } else {
                break;
            }
        }
        // Follow each end of the range down. Whatever hangs on the inner side is wholly inside.
        let mut oldest = Some(top);
        for (outer, inner) in [(LEFT, RIGHT), (RIGHT, LEFT)] {
            let mut edge = child(top, outer);
            while let Some(node) = edge {
                if range.contains(&rank(node)) {
                    oldest = older(oldest, older(edge, oldest_under(child(node, inner))));
                    edge = child(node, outer);
                } else {
                    edge = child(node, inner);
                }
            }
        }
        oldest
    }

    /// Adds `node`, and returns the waiter that was the oldest of its group until now.
    pub(super) fn insert(&self, node: Node) -> Option<Node> {
        let oldest = self.oldest_of_group(node);
        let Some(first) = oldest.filter(|_| rank(node).1.is_none()) else {
            self.plant(node);
            return oldest;
        };
        let is_behind = |other| older(Some(other), Some(node)) == Some(other);
        let is_first = !is_behind(first);
        // A newcomer is among the youngest, and one that has lost is among the oldest. So the search
        // goes from both ends at once, and is short.
        let (mut early, mut before) = (first, peer(first, OLDER));
        while !is_first && !is_behind(before) {
            before = if is_behind(peer(early, YOUNGER)) { peer(before, OLDER) } else { early };
            early = peer(early, YOUNGER);
        }
        join_peers(node, peer(before, YOUNGER));
        join_peers(before, node);
        if is_first {
            self.uproot(first);
            self.plant(node);
        }
        oldest
    }

    pub(super) fn remove(&self, node: Node) {
        let next = peer(node, YOUNGER);
        join_peers(peer(node, OLDER), next);
        if oldest_under(Some(node)).is_some() {
            self.uproot(node);
            if next != node {
                self.plant(next);
            }
        }
    }

    /// Puts `node` in the tree.
    fn plant(&self, node: Node) {
        let (own_rank, mut parent, mut side) = (rank(node), None, LEFT);
        let mut below = self.root.get();
        while let Some(at) = below {
            (parent, side) = (below, if own_rank < rank(at) { LEFT } else { RIGHT });
            below = child(at, side);
        }
        node.branches.children.iter().for_each(|child| child.set(None));
        self.attach(parent, side, Some(node));
        node.branches.oldest.set(Some(node));
        while let Some(above) =
            parent.filter(|&above| older(Some(node), oldest_under(Some(above))) == Some(node))
        {
            above.branches.oldest.set(Some(node));
            parent = above.branches.parent.get();
        }
        while let Some(above) =
            node.branches.parent.get().filter(|&above| priority(above) < priority(node))
        {
            self.rotate(above, node);
        }
    }

    /// Takes `node` out of the tree.
    fn uproot(&self, node: Node) {
        while let (Some(left), Some(right)) = (child(node, LEFT), child(node, RIGHT)) {
            self.rotate(node, if priority(left) > priority(right) { left } else { right });
        }
        self.replace(node, child(node, LEFT).or(child(node, RIGHT)));
        let mut parent = node.branches.parent.get();
        while let Some(above) = parent.filter(|&above| oldest_under(Some(above)) == Some(node)) {
            recount(above);
            parent = above.branches.parent.get();
        }
        node.branches.oldest.set(None);
    }

    /// Lifts `node` above its `parent`.
    fn rotate(&self, parent: Node, node: Node) {
        let (side, other) =
            if child(parent, LEFT) == Some(node) { (LEFT, RIGHT) } else { (RIGHT, LEFT) };
        self.replace(parent, Some(node));
        self.attach(Some(parent), side, child(node, other));
        self.attach(Some(node), other, Some(parent));
        node.branches.oldest.set(parent.branches.oldest.get());
        recount(parent);
    }

    /// Hangs `new` where `old` hangs.
    fn replace(&self, old: Node, new: Option<Node>) {
        let parent = old.branches.parent.get();
        let side = if parent.is_some_and(|parent| child(parent, LEFT) == Some(old)) {
            LEFT
        } else {
            RIGHT
        };
        self.attach(parent, side, new);
    }

    fn attach(&self, parent: Option<Node>, side: usize, node: Option<Node>) {
        match parent {
            Some(parent) => parent.branches.children[side].set(node),
            None => self.root.set(node),
        }
        if let Some(node) = node {
            node.branches.parent.set(parent);
        }
    }
}
