//! What a call on several regions needs of this engine, besides the ordinary ways in.
//!
//! Its guard spans other regions, so no leaver can test it. It *listens* instead: it stands in line
//! as a task does, with the count of exits as its key.

#![allow(unsafe_code, reason = "the count of exits is a request")]

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Relay;
use super::overtaking::Urgency;
use super::state::{QUEUED, RESERVED, TASK_FIRST};
use super::task::{TaskWait, wake_of};
use super::waiter::{Node, Waiter};
use crate::call::{
    Call, Erased, Error, Executor, Goal, Hold, Host, Identity, Mode, Occupancy, Relation, Request,
    Terms, Wake,
};

#[repr(transparent)]
struct Exits(AtomicU32);

// SAFETY: it only reads the count of the region that it is part of. No code is at address 2.
unsafe impl Request for Exits {
    /// Never met. A listener for a change has a goal of its own.
    fn goal(&self) -> Goal {
        Goal::Key(Relation::Equal, -1)
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        Some(self.0.load(Relaxed).into())
    }

    fn identity(&self) -> Identity {
        [2, 0, 0]
    }
}

impl Relay {
    /// Has `task` woken once the region is closed. With a `hold`, the end of the next body wakes it too.
    pub(crate) fn listen<T: Wake>(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        hold: Option<&Hold<'_>>,
        task: &Arc<T>,
    ) -> Result<TaskWait<T>, Error> {
        // SAFETY: `Exits` is transparent, and any thread can evaluate it.
        let mut request = unsafe { Erased::new(&*(&raw const self.exits).cast::<Exits>()) };
        if hold.is_some() {
            request.goal = Goal::Key(Relation::NotEqual, self.exits().into());
        }
        // All who listen are woken together, since only they can tell which of them can go.
        let terms = &Terms { executor: Executor::UNKNOWN, only_if: false, ..*call.terms };
        let listener = Call { request, terms, ..*call };
        let mut waiter = Waiter::new(&listener, self.address(), false, Some(wake_of(task)));
        waiter.info = call.waiter_info(waiter.info.since, true);

        let join = |node: Node| {
            let queue = self.queue.lock();
            // Asked under the lock: the closer either finds this waiter, or has been seen here.
            if call.is_shut_out() {
                return Err(Error::Closed);
            }
            self.state.set(QUEUED);
            call.stand_in_line(node.info.since);
            queue.push(node);
            Ok(true)
        };
        let mut wait = TaskWait::new();
        // SAFETY: the request is part of the region, and only that region's holders evaluate it.
        unsafe { wait.lend(waiter, task, join) }.map(|_| wait)
    }

    /// Has entrants hold back for a task that needs this region and others. It is no hold: if the
    /// task is never polled again, they go on after a while.
    pub(crate) fn claim(&self, urgency: Urgency) {
        self.overtaking.note_overdue_task(urgency);
        self.state.set(TASK_FIRST);
    }

    pub(crate) fn drop_claim(&self) {
        self.state.clear(TASK_FIRST);
    }

    /// Takes the region if it is free, for a task that has claimed it.
    pub(crate) fn take_claimed<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        self.state.update_and_take(occupancy, |state| {
            (state & RESERVED == 0).then_some((state & !TASK_FIRST, Some(Mode::Write)))
        })
    }
}
