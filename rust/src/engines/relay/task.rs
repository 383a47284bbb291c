//! An async task as a waiter.
//!
//! Nothing makes an executor poll a task that was woken, so a task is never the heir and never
//! reserves the region: every eligible one is invited, and the round goes on. Its node is on the
//! heap and shared with the queue, so the task can walk away at any moment, without waiting.

#![allow(unsafe_code, reason = "lending a node on the heap to the queue")]

use std::task::Poll;

use super::engine::Relay;
use super::entering::{Attempt, TASK_FIRST_TIME, Turn};
use super::state::TASK_FIRST;
use super::waiter::{Node, Verdict, Waiter};
use crate::call::{Call, Ended, Hold, Host, WakerSlot, contain};
use crate::sys::atomics::Arc;
use crate::wait::Deadline;

/// `T` has the task's waker, and keeps the waiter's request alive.
#[repr(C)]
struct TaskNode<T> {
    waiter: Waiter<'static>,
    task: std::sync::Arc<T>,
}

impl<T: AsRef<WakerSlot>> TaskNode<T> {
    /// Takes back the reference that the queue had.
    unsafe fn reclaim(node: Node) -> Arc<Self> {
        // SAFETY: `poll` made the node from such a reference, and the waiter is the first field.
        unsafe { Arc::from_raw(node.as_ptr().cast()) }
    }

    unsafe extern "C" fn wake(node: Node) {
        // SAFETY: a node gets one wake-up at most, and only if its task did not withdraw it.
        let node = unsafe { Self::reclaim(node) };
        node.waiter.semaphore.raise();
        (*node.task).as_ref().wake();
        // If the task has walked away, this drops its guard.
        contain(|| drop(node));
    }
}

/// What a task keeps from one poll to the next.
pub(crate) struct TaskWait<T> {
    node: Option<Arc<TaskNode<T>>>,
    woken: Option<Verdict>,
    /// When it stops waiting for an overdue task.
    task_first_ends: Option<Deadline>,
}

impl<T> TaskWait<T> {
    pub(crate) fn new() -> Self {
        Self { node: None, woken: None, task_first_ends: None }
    }
}

impl Relay {
    /// Enters if the call can. If not, the task's slot will be woken when another poll is due.
    ///
    /// # Safety
    ///
    /// `task` keeps the call's request alive.
    pub(crate) unsafe fn poll<'r, T: AsRef<WakerSlot>>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        wait: &mut TaskWait<T>,
        task: &std::sync::Arc<T>,
    ) -> Poll<Result<Hold<'r>, Ended>> {
        if let Some(node) = &wait.node {
            if !node.waiter.semaphore.is_raised()
                && (call.own_reason_to_stop().is_none() || !self.recall_task(wait))
            {
                return Poll::Pending;
            }
            wait.woken = wait.node.take().map(|node| node.waiter.verdict());
        }
        if wait.woken == Some(Verdict::Failed) {
            return Poll::Ready(Err(Ended::Failed));
        }

        let mut attempt = Attempt::after(wait.woken.filter(|&verdict| verdict == Verdict::Invited));
        loop {
            match self.try_turn(call, &mut attempt) {
                Some(Turn::Ends(result)) => return Poll::Ready(result),
                None if self.is_task_first() => {
                    // It has no timer, so it lets its executor run others, the overdue task perhaps.
                    let end = *wait.task_first_ends.get_or_insert_with(|| TASK_FIRST_TIME.start());
                    if !cfg!(loom) && !end.has_passed() {
                        (**task).as_ref().wake();
                        return Poll::Pending;
                    }
                    self.state.clear(TASK_FIRST);
                    continue;
                }
                _ => wait.task_first_ends = None,
            }

            let waiter = self.waiter(call, &attempt, Some(TaskNode::<T>::wake));
            // SAFETY: the node keeps the request alive, and the queue has a reference to the node.
            unsafe {
                let waiter = std::mem::transmute::<Waiter<'_>, Waiter<'static>>(waiter);
                let shared = Arc::new(TaskNode { waiter, task: task.clone() });
                let node = Node::new(Arc::into_raw(Arc::clone(&shared)).cast());
                let joined = self.join(node, call, &mut attempt);
                if joined == Ok(true) {
                    wait.node = Some(shared);
                    return Poll::Pending;
                }
                drop(TaskNode::<T>::reclaim(node));
                joined?;
            }
        }
    }

    /// Takes the task out of the queue. If a leaver is busy with it, this returns `false`, and it
    /// will be woken once it is out.
    pub(crate) fn recall_task<T: AsRef<WakerSlot>>(&self, wait: &mut TaskWait<T>) -> bool {
        let Some(shared) = &wait.node else { return true };
        // SAFETY: the node is alive. Once it is withdrawn nobody will wake it, so the queue's
        // reference is this thread's to drop.
        unsafe {
            let node = Node::new(Arc::as_ptr(shared).cast());
            let withdrawn = node.begin_leaving() && self.queue.lock().withdraw(node);
            if withdrawn {
                drop(TaskNode::<T>::reclaim(node));
                (wait.node, wait.woken) = (None, None);
            }
            withdrawn
        }
    }

    /// Takes the task out for good.
    pub(crate) fn withdraw_task<T: AsRef<WakerSlot>>(&self, wait: &mut TaskWait<T>) {
        self.recall_task(wait);
        wait.node = None;
    }
}
