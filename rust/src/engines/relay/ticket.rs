//! Where a waiter's node lives, and the call's own handle on it.
//!
//! A thread that waits for one region has its node on its stack. Every other node is on the heap and
//! shared with the queue, so that its call can walk away at any moment, without waiting.

#![allow(unsafe_code, reason = "lending a node to the queue")]

use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::NonNull;

use crossbeam_utils::CachePadded;

use super::mailbox::Mailbox;
use super::queue::Line;
use super::waiter::{HeapHooks, Node, RawNode, Waiter};
use crate::call::{Wake, contain};
use crate::sys::atomics::Arc;
use crate::sys::races;

/// Room for a node on a thread's stack.
pub(crate) struct StackRoom(MaybeUninit<CachePadded<Waiter<'static>>>);

impl StackRoom {
    pub(crate) fn new() -> Self {
        Self(MaybeUninit::uninit())
    }
}

/// What wakes a call whose nodes are on the heap, and keeps its requests alive.
pub(crate) type Owner = std::sync::Arc<dyn Wake>;

pub(super) enum Home<'a> {
    Stack(&'a mut StackRoom),
    Heap(Owner),
}

struct HeapNode {
    waiter: Waiter<'static>,
    owner: Owner,
}

// SAFETY: the waiter's cells are used under the queue's lock, and whoever made the place has promised
// that any thread may wake and drop the owner.
unsafe impl Send for HeapNode {}
// SAFETY: as above.
unsafe impl Sync for HeapNode {}

impl HeapNode {
    const HOOKS: HeapHooks = HeapHooks { retain: Self::retain, wake: Self::wake };

    unsafe extern "C" fn retain(allocation: *const ()) {
        // SAFETY: `Ticket::new` made the pointer from an `Arc`, and the node is alive.
        unsafe { Arc::increment_strong_count(allocation.cast::<Self>()) }
    }

    unsafe extern "C" fn wake(allocation: *const ()) {
        // SAFETY: as above, and the caller has a reference to give up.
        let node = unsafe { Arc::from_raw(allocation.cast::<Self>()) };
        node.owner.wake();
        // If the call has walked away, this drops its guard.
        contain(|| drop(node));
    }
}

impl Drop for HeapNode {
    fn drop(&mut self) {
        races::acquire(self);
    }
}

/// Keeps a node alive until it is [given up](Self::give_up). Dropping it leaks a node on the heap.
#[must_use]
pub(super) struct Ticket {
    node: RawNode,
    /// The region's count of forks. A queue from before a fork is gone.
    pub(super) forks: u8,
}

impl Ticket {
    /// # Safety
    ///
    /// `home` has no other node. The node and its request stay alive while the queue may use them: a
    /// call that has only borrowed either gives the ticket up before it returns.
    #[inline(always)]
    pub(super) unsafe fn new<'a>(
        waiter: impl FnOnce() -> Waiter<'a>,
        home: &mut Home<'_>,
        forks: u8,
    ) -> Self {
        // SAFETY: the caller's promise.
        let waiter = || unsafe { std::mem::transmute::<Waiter<'_>, Waiter<'static>>(waiter()) };
        let node = match home {
            Home::Stack(room) => NonNull::from(&**room.0.write(CachePadded::new(waiter()))),
            Home::Heap(owner) => {
                let waiter = Waiter { hooks: Some(&HeapNode::HOOKS), ..waiter() };
                let shared = Arc::new(HeapNode { waiter, owner: Owner::clone(owner) });
                races::share(&*shared);
                // One reference is this ticket's. The other is the queue's, and goes with the verdict.
                shared.waiter.allocation.set(Arc::into_raw(Arc::clone(&shared)).cast());
                let node = NonNull::from(&shared.waiter);
                std::mem::forget(shared);
                node
            }
        };
        Self { node, forks }
    }

    /// Its node, in the queue that it was made for.
    pub(super) fn node<'q>(&self, _: Line<'q>) -> Node<'q> {
        // SAFETY: the ticket keeps it alive, and the lock does so for the nodes that it links to.
        Node(unsafe { self.node.cast().as_ref() })
    }

    /// # Safety
    ///
    /// If the call `has_withdrawn` the node, or never put it in, it gets no wake-up. Otherwise it has had
    /// its wake-up, or is on the heap and will be out of the queue by the time that it does.
    pub(super) unsafe fn give_up(self, has_withdrawn: bool) {
        // SAFETY: the ticket keeps it alive until here, and the caller's promise.
        unsafe {
            let allocation = self.node.as_ref().allocation.get().cast::<HeapNode>();
            if allocation.is_null() {
                return self.node.drop_in_place();
            }
            if has_withdrawn {
                drop(Arc::from_raw(allocation));
            }
            drop(Arc::from_raw(allocation));
        }
    }
}

impl Deref for Ticket {
    type Target = Mailbox;

    fn deref(&self) -> &Mailbox {
        // SAFETY: the ticket keeps it alive.
        unsafe { &self.node.as_ref().mailbox }
    }
}
