//! The waiters, ordered by what they wait for: a treap whose links are in the waiters themselves.
//!
//! Every node knows the oldest waiter below it, so the oldest waiter in any range is found in
//! O(log n) expected steps. Nothing here allocates or recurses.
//!
//! Waiters of one rank mostly stand behind the oldest of them in a ring, and only that one is in the
//! tree. So a pool's cost does not depend on its size.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::iter::successors;

use super::ranks::{self, Ranks};
use super::root::Root;
use super::waiter::Node;
use crate::call::Relation;
use crate::sys::atomics::const_fn;

const LEFT: usize = 0;
const RIGHT: usize = 1;
const OLDER: usize = 0;
const YOUNGER: usize = 1;

/// The one that has waited longer.
pub(super) fn older<'q>(a: Option<Node<'q>>, b: Option<Node<'q>>) -> Option<Node<'q>> {
    match (a, b) {
        (Some(a), Some(b)) => Some(if b.is_older_than(a) { b } else { a }),
        _ => a.or(b),
    }
}

/// A place in the heap order. Stacks sit at regular distances, so the address is mixed well.
fn new_priority(node: Node<'_>) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (node.address() as u64 >> 6).wrapping_mul(ODD);
    (mixed ^ (mixed >> 29)).wrapping_mul(ODD)
}

fn priority(node: Node<'_>) -> u64 {
    node.branches.priority.get()
}

fn child(node: Node<'_>, side: usize) -> Option<Node<'_>> {
    node.branches.children[side].get()
}

fn oldest_under(node: Option<Node<'_>>) -> Option<Node<'_>> {
    node?.branches.oldest.get()
}

fn recount(node: Node<'_>) {
    let below = older(oldest_under(child(node, LEFT)), oldest_under(child(node, RIGHT)));
    node.branches.oldest.set(older(Some(node), below));
}

fn peer(node: Node<'_>, side: usize) -> Node<'_> {
    node.branches.peers[side].get().unwrap_or(node)
}

fn join_peers<'q>(older: Node<'q>, younger: Node<'q>) {
    older.branches.peers[YOUNGER].set(Some(younger));
    younger.branches.peers[OLDER].set(Some(older));
}

/// The next node of the tree, from left to right.
fn after(node: Node<'_>) -> Option<Node<'_>> {
    if let Some(right) = child(node, RIGHT) {
        return successors(Some(right), |&node| child(node, LEFT)).last();
    }
    let top = successors(Some(node), |&node| {
        node.branches.parent.get().filter(|&parent| child(parent, RIGHT) == Some(node))
    });
    top.last()?.branches.parent.get()
}

#[repr(C)]
pub(super) struct Index<'q> {
    pub(super) root: Root<'q>,
}

impl<'q> Index<'q> {
    const_fn! {
        pub(super) fn new() -> Self {
            Self { root: Root::new() }
        }
    }

    /// The leftmost waiter in `ranks`.
    pub(super) fn first_in(&self, ranks: impl Ranks) -> Option<Node<'q>> {
        let (mut first, mut below) = (None, self.root.get());
        while let Some(node) = below {
            let is_too_low = ranks(node) == Less;
            first = if is_too_low { first } else { below };
            below = child(node, if is_too_low { RIGHT } else { LEFT });
        }
        first.filter(|&node| ranks(node) == Equal)
    }

    /// Visits every waiter in `ranks`.
    pub(super) fn for_each_in(&self, ranks: impl Ranks, mut visit: impl FnMut(Node<'q>)) {
        let next = |&node: &Node<'q>| after(node).filter(|&next| ranks(next) == Equal);
        for first in successors(self.first_in(ranks), next) {
            let next = |&at: &Node<'q>| Some(peer(at, YOUNGER)).filter(|&next| next != first);
            successors(Some(first), next).for_each(&mut visit);
        }
    }

    /// The oldest waiter on `leader`'s key whose target, under `relation`, is met by `value`.
    pub(super) fn oldest_met(
        &self,
        leader: Node<'q>,
        relation: Relation,
        value: i64,
    ) -> Option<Node<'q>> {
        let between = |low, high| self.oldest_in(ranks::of_targets(leader, relation, low, high));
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

    pub(super) fn oldest_in(&self, ranks: impl Ranks) -> Option<Node<'q>> {
        let mut top = self.root.get()?;
        loop {
            match ranks(top) {
                Less => top = child(top, RIGHT)?,
                Greater => top = child(top, LEFT)?,
                Equal => break,
            }
        }
        // Follow each end of the range down. Whatever hangs on the inner side is wholly inside.
        let mut oldest = Some(top);
        for (outer, inner) in [(LEFT, RIGHT), (RIGHT, LEFT)] {
            let mut edge = child(top, outer);
            while let Some(node) = edge {
                if ranks(node) == Equal {
                    oldest = older(oldest, older(edge, oldest_under(child(node, inner))));
                    edge = child(node, outer);
                } else {
                    edge = child(node, inner);
                }
            }
        }
        oldest
    }

    /// Adds `node`, whose rank must not change until it has been removed.
    pub(super) fn insert(&self, node: Node<'q>) {
        join_peers(node, node);
        // A newcomer is the youngest of its rank, and one that has lost is usually the oldest.
        let first = self.oldest_in(ranks::own(node));
        let fits =
            |&first: &Node<'q>| node.is_older_than(first) || peer(first, OLDER).is_older_than(node);
        let Some(first) = first.filter(fits) else { return self.plant(node) };
        join_peers(peer(first, OLDER), node);
        join_peers(node, first);
        if node.is_older_than(first) {
            self.graft(first, node);
        }
    }

    pub(super) fn remove(&self, node: Node<'q>) {
        let next = peer(node, YOUNGER);
        join_peers(peer(node, OLDER), next);
        match oldest_under(Some(node)) {
            None => {}
            Some(_) if next == node => self.uproot(node),
            Some(_) => self.graft(node, next),
        }
    }

    /// Puts `new` in the tree in place of its peer `old`.
    fn graft(&self, old: Node<'q>, new: Node<'q>) {
        new.branches.priority.set(priority(old));
        self.replace(old, Some(new));
        [LEFT, RIGHT].into_iter().for_each(|side| self.attach(Some(new), side, child(old, side)));
        old.branches.oldest.set(None);
        successors(Some(new), |node| node.branches.parent.get()).for_each(recount);
    }

    /// Puts `node` in the tree.
    fn plant(&self, node: Node<'q>) {
        let (own_rank, mut parent, mut side) = (ranks::own(node), None, LEFT);
        let mut below = self.root.get();
        while let Some(at) = below {
            (parent, side) = (below, if own_rank(at) == Greater { LEFT } else { RIGHT });
            below = child(at, side);
        }
        node.branches.children.iter().for_each(|child| child.set(None));
        self.attach(parent, side, Some(node));
        node.branches.priority.set(new_priority(node));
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
    fn uproot(&self, node: Node<'q>) {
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
    fn rotate(&self, parent: Node<'q>, node: Node<'q>) {
        let (side, other) =
            if child(parent, LEFT) == Some(node) { (LEFT, RIGHT) } else { (RIGHT, LEFT) };
        self.replace(parent, Some(node));
        self.attach(Some(parent), side, child(node, other));
        self.attach(Some(node), other, Some(parent));
        node.branches.oldest.set(parent.branches.oldest.get());
        recount(parent);
    }

    /// Hangs `new` where `old` hangs.
    fn replace(&self, old: Node<'q>, new: Option<Node<'q>>) {
        let parent = old.branches.parent.get();
        let side = if parent.is_some_and(|parent| child(parent, LEFT) == Some(old)) {
            LEFT
        } else {
            RIGHT
        };
        self.attach(parent, side, new);
    }

    fn attach(&self, parent: Option<Node<'q>>, side: usize, node: Option<Node<'q>>) {
        match parent {
            Some(parent) => parent.branches.children[side].set(node),
            None => self.root.set(node),
        }
        if let Some(node) = node {
            node.branches.parent.set(parent);
        }
    }
}
