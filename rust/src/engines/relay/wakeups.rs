//! Wake-ups that are due. They are collected under the queue's lock, and can be sent only after it.

#![allow(unsafe_code, reason = "a node is kept alive by the wake-up that it is owed")]

use std::cell::Cell;

use super::mailbox::Verdict;
use super::waiter::{Node, RawNode, Waiter};
use crate::call::{Hold, Mode};

/// The duty to wake a waiter that has its verdict. Until then its node is alive.
#[must_use]
pub(super) struct Wakeup(RawNode);

impl Wakeup {
    fn waiter(&self) -> &Waiter<'static> {
        // SAFETY: its call waits for this wake-up, or has left a reference to the node with it.
        unsafe { self.0.as_ref() }
    }

    /// Runs the delegated body of a waiter that has just been chosen to be served.
    pub(super) fn run_body(self, baton: &Hold<'_>) -> Served {
        let verdict = self.waiter().mailbox.verdict();
        assert!(baton.mode() == Mode::Write && verdict == Some(Verdict::Served));
        // SAFETY: a waiter gets one verdict, and this uses up the one value that stands for it.
        unsafe { self.waiter().request.run(baton) };
        Served(self)
    }

    #[inline(never)]
    pub(super) fn send(self) {
        match self.waiter().hooks {
            None => self.waiter().mailbox.semaphore.raise(),
            // SAFETY: the queue's reference to a node on the heap goes with the node's one verdict.
            Some(hooks) => unsafe { (hooks.wake)(self.waiter().allocation.get()) },
        }
    }
}

/// The wake-up of a waiter whose body has been run.
#[must_use]
pub(super) struct Served(Wakeup);

impl Served {
    pub(super) fn send(self) {
        self.0.send();
    }
}

/// Nodes that are linked through one of their `next_to_wake`.
#[derive(Default)]
struct Chain<const LINK: usize>(Cell<Option<(RawNode, RawNode)>>);

impl<const LINK: usize> Chain<LINK> {
    /// # Safety
    ///
    /// The node is in no other chain of this kind, and stays alive until it has been taken out.
    unsafe fn push(&self, node: Node<'_>) {
        node.next_to_wake[LINK].set(None);
        if let Some((_, last)) = self.0.get() {
            // SAFETY: it was promised of that node too.
            unsafe { last.as_ref() }.next_to_wake[LINK].set(Some(node.raw()));
        }
        self.0.set(Some((self.0.get().map_or(node.raw(), |(first, _)| first), node.raw())));
    }

    fn drain(&mut self) -> impl Iterator<Item = RawNode> {
        // SAFETY: the promise made to `push`. A node's link is read before the node is handed out.
        let next = |node: &RawNode| unsafe { node.as_ref() }.next_to_wake[LINK].get();
        std::iter::successors(self.0.take().map(|(first, _)| first), next)
    }
}

#[derive(Default)]
#[must_use]
pub(crate) struct Wakeups {
    /// The heir, or the waiter that is to be served.
    chosen: Cell<Option<Wakeup>>,
    /// Those that sleep on their node. They are woken early, so as not to wait for others' guards.
    sleepers: Chain<0>,
    /// These wait until the sender holds nothing, since a waker may run any code, a follower needs the
    /// region, and a waiter that finds it closed may free it.
    after_exit: Chain<0>,
    nudges: Chain<1>,
}

impl Wakeups {
    /// # Safety
    ///
    /// `node` has just been given `verdict`, and is out of the queue unless that is `Expected`.
    pub(super) unsafe fn add(&self, node: Node<'_>, verdict: Verdict) {
        // SAFETY: a node gets one verdict, and is alive until it has been woken for that.
        unsafe {
            match verdict {
                Verdict::Heir | Verdict::Served => self.chosen.set(Some(Wakeup(node.raw()))),
                Verdict::Follower | Verdict::Drained if !node.is_on_heap => {
                    self.after_exit.push(node)
                }
                _ if node.is_on_heap => {
                    // For a call that is leaving, and only waits for this leaver to be out of its guard.
                    node.mailbox.semaphore.raise();
                    self.after_exit.push(node);
                }
                _ => self.sleepers.push(node),
            }
        }
    }

    /// Has a waiter look at the queue, though it stays in line.
    pub(super) fn nudge(&self, node: Node<'_>) {
        match (node.mailbox.begin_nudge(), node.hooks) {
            (false, _) => {}
            (true, None) => node.mailbox.semaphore.interrupt(),
            // SAFETY: the node is alive, and stays so with this reference. Its mark keeps it out of
            // any other chain of nudges.
            (true, Some(hooks)) => unsafe {
                (hooks.retain)(node.allocation.get());
                self.nudges.push(node);
            },
        }
    }

    pub(super) fn take_chosen(&mut self) -> Option<Wakeup> {
        self.chosen.take()
    }

    #[inline]
    pub(super) fn send_to_sleepers(&mut self) {
        self.sleepers.drain().map(Wakeup).for_each(Wakeup::send);
    }

    #[inline]
    pub(crate) fn send(&mut self) {
        let chains = [&self.sleepers.0, &self.after_exit.0, &self.nudges.0];
        let has_any = chains.iter().any(|chain| chain.get().is_some());
        if has_any || self.chosen.get_mut().is_some() {
            self.send_all();
        }
    }

    #[inline(never)]
    fn send_all(&mut self) {
        self.take_chosen().into_iter().for_each(Wakeup::send);
        self.send_to_sleepers();
        self.after_exit.drain().map(Wakeup).for_each(Wakeup::send);
        for node in self.nudges.drain() {
            // SAFETY: `nudge` took a reference, which this gives up.
            unsafe {
                let (hooks, allocation) = (node.as_ref().hooks, node.as_ref().allocation.get());
                node.as_ref().mailbox.end_nudge();
                hooks.inspect(|hooks| (hooks.wake)(allocation));
            }
        }
    }
}
