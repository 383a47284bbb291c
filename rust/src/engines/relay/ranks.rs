//! The order of the index: by class, executor, what is evaluated, and a key's relation and target.
//!
//! Waiters that differ in relation and target at most are a *group*. They share an evaluation, and are
//! woken in the same way.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::waiter::{Class, Node};
use crate::call::{Executor, Goal, Identity, Relation};

/// Some neighbouring ranks. It says whether a node comes before, among or after them.
pub(super) trait Ranks: Fn(Node<'_>) -> Ordering + Copy {}

impl<F: Fn(Node<'_>) -> Ordering + Copy> Ranks for F {}

/// Late turns are filed under this code, which no function has.
pub(super) const LATE: usize = usize::MAX;

#[inline]
fn class(node: Node<'_>) -> Class {
    node.class.get()
}

/// What is evaluated for it, and its target if that is a key.
#[inline]
fn wish(node: Node<'_>) -> (Identity, Option<(Relation, i64)>) {
    match node.goal() {
        Goal::Key(relation, target) if class(node) < Class::Turn => {
            (node.identity.get(), Some((relation, target)))
        }
        _ => (node.identity.get(), None),
    }
}

#[inline]
fn within<T: Ord>(value: T, first: T, last: T) -> Ordering {
    match () {
        _ if value < first => Less,
        _ if value > last => Greater,
        _ => Equal,
    }
}

pub(super) fn of_classes(first: Class, last: Class) -> impl Ranks {
    move |node: Node<'_>| within(class(node), first, last)
}

pub(super) fn of_executors(wanted: Class, first: Executor, last: Executor) -> impl Ranks {
    move |node: Node<'_>| class(node).cmp(&wanted).then(within(node.executor, first, last))
}

pub(super) fn of_executor(class: Class, executor: Executor) -> impl Ranks {
    of_executors(class, executor, executor)
}

/// The turns of `executor` that calls with this code have.
pub(super) fn turns_for(executor: Executor, code: usize) -> impl Ranks {
    let turns = of_executor(Class::Turn, executor);
    move |node: Node<'_>| turns(node).then_with(|| node.identity.get()[0].cmp(&code))
}

/// The waiters that share an evaluation with `member`.
pub(super) fn group(member: Node<'_>) -> impl Ranks + use<> {
    let evaluated = |node: Node<'_>| {
        let ([code, context, scope], target) = wish(node);
        (code, context, scope, target.is_some())
    };
    let (alike, own) = (of_executor(class(member), member.executor), evaluated(member));
    move |node: Node<'_>| alike(node).then_with(|| evaluated(node).cmp(&own))
}

/// Those of `member`'s group that have this relation, and a target from `low` to `high`.
pub(super) fn of_targets(member: Node<'_>, relation: Relation, low: i64, high: i64) -> impl Ranks {
    let (group, [low, high]) = (group(member), [low, high].map(|it| Some((relation, it))));
    move |node: Node<'_>| group(node).then_with(|| within(wish(node).1, low, high))
}

/// The rank of `member` alone.
pub(super) fn own(member: Node<'_>) -> impl Ranks {
    let (group, target) = (group(member), wish(member).1);
    move |node: Node<'_>| group(node).then_with(|| wish(node).1.cmp(&target))
}
