//! An async task as a waiter.
//!
//! Nothing makes an executor poll a task that was woken, so no thread may depend on one. A task is
//! never the heir, and never reserves the region. If its executor is known, it is woken alone, with
//! that executor's turn, which it passes on when it enters, loses or is dropped. If not, every
//! eligible task is invited. Its node is on the heap and shared with the queue, so the task can walk
//! away at any moment, without waiting.

#![allow(unsafe_code, reason = "lending a node on the heap to the queue")]

use std::task::Poll;

use super::engine::Relay;
use super::entering::{Attempt, Turn};
use super::overtaking::OVERDUE;
use super::state::{HELD, QUEUED, TASK_FIRST, UNTESTED, WAKING};
use super::waiter::{Node, Verdict, Waiter, WakeTask};
use crate::call::{Call, Driver, Ended, Error, Executor, Hold, Host, Mode, Runtime, Wake, contain};
use crate::sys::atomics::Arc;
use crate::sys::races;
use crate::wait::{Deadline, Polling, Timeout};

/// `T` has the task's waker, and keeps the waiter's request alive.
#[repr(C)]
struct TaskNode<T> {
    waiter: Waiter<'static>,
    task: std::sync::Arc<T>,
}

impl<T: Wake> TaskNode<T> {
    /// Takes back the reference that the queue had.
    unsafe fn reclaim(node: Node) -> Arc<Self> {
        // SAFETY: `poll` made the node from such a reference, and the waiter is the first field.
        unsafe { Arc::from_raw(node.as_ptr().cast()) }
    }

    unsafe extern "C" fn wake(node: Node) {
        // SAFETY: a node gets one wake-up at most, and only if its task did not withdraw it.
        let node = unsafe { Self::reclaim(node) };
        node.waiter.semaphore.raise();
        node.task.wake();
        // If the task has walked away, this drops its guard.
        contain(|| drop(node));
    }
}

impl<T> Drop for TaskNode<T> {
    fn drop(&mut self) {
        races::acquire(self);
    }
}

/// A task with a timer holds back for this long at a time. Event loops keep time in milliseconds.
const NAP: Timeout = Timeout::from_nanos(1_000_000);

/// What a task keeps from one poll to the next.
pub(crate) struct TaskWait<T> {
    node: Option<Arc<TaskNode<T>>>,
    woken: Option<Verdict>,
    holding_back: Option<HoldingBack>,
}

/// A task's wait for an overdue task of another executor to enter first.
struct HoldingBack {
    until: Deadline,
    /// How often it has let its executor run others.
    yields: u32,
}

impl<T> TaskWait<T> {
    pub(crate) fn new() -> Self {
        Self { node: None, woken: None, holding_back: None }
    }

    /// Whether it has been woken since it last stood in line.
    pub(crate) fn is_woken(&self) -> bool {
        self.node.as_ref().is_some_and(|node| node.waiter.semaphore.is_raised())
    }

    /// How long a task that has a timer may leave it before it polls without being woken.
    pub(crate) fn patience(&self) -> Timeout {
        if self.holding_back.is_some() { NAP } else { Timeout::NEVER }
    }
}

impl<T: Wake> TaskWait<T> {
    /// Puts `waiter` on the heap, and keeps it if `join` says that it is in the queue.
    ///
    /// # Safety
    ///
    /// `task` keeps the waiter's request alive, and the waiter is woken by [`wake_of`] it.
    pub(super) unsafe fn lend(
        &mut self,
        waiter: Waiter<'_>,
        task: &std::sync::Arc<T>,
        join: impl FnOnce(Node) -> Result<bool, Error>,
    ) -> Result<bool, Error> {
        // SAFETY: the node keeps the request alive, and the queue has a reference to the node.
        unsafe {
            let waiter = std::mem::transmute::<Waiter<'_>, Waiter<'static>>(waiter);
            let shared = Arc::new(TaskNode { waiter, task: task.clone() });
            races::share(&*shared);
            let node = Node::new(Arc::into_raw(Arc::clone(&shared)).cast());
            let joined = join(node);
            if joined == Ok(true) {
                self.node = Some(shared);
            } else {
                drop(TaskNode::<T>::reclaim(node));
            }
            joined
        }
    }
}

pub(super) fn wake_of<T: Wake>(_: &std::sync::Arc<T>) -> WakeTask {
    TaskNode::<T>::wake
}

impl Relay {
    /// Enters if the call can. If not, the task's slot will be woken when another poll is due.
    ///
    /// # Safety
    ///
    /// `task` keeps the call's request alive.
    pub(crate) unsafe fn poll<'r, T: Wake>(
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
            wait.woken = self.take_node(wait);
        }
        if wait.woken == Some(Verdict::Failed) {
            return Poll::Ready(Err(Ended::Failed));
        }

        let mut attempt = Attempt::after(wait.woken.filter(|&verdict| verdict == Verdict::Invited));
        loop {
            match self.try_or_spin(call, &mut attempt) {
                Some(Turn::Ends(result)) => return Poll::Ready(result),
                None if self.is_task_first() && !self.can_queue_behind_turn(call) => {
                    if self.hold_back(call, wait, &**task) {
                        return call
                            .reason_to_stop()
                            .map_or(Poll::Pending, |e| Err(e.into()).into());
                    }
                    self.state.clear(TASK_FIRST);
                    continue;
                }
                _ => wait.holding_back = None,
            }

            let waiter = self.waiter(call, &attempt, Some(wake_of(task)));
            // SAFETY: the caller's promise.
            if unsafe { wait.lend(waiter, task, |node| self.join(node, call, &mut attempt)) }? {
                if wait.woken == Some(Verdict::Invited) {
                    self.pass_turn_on(call);
                }
                return Poll::Pending;
            }
        }
    }

    /// Stands in line without entering. If a poll would not be pending, it wakes the task instead.
    ///
    /// # Safety
    ///
    /// As for [`poll`](Self::poll).
    pub(crate) unsafe fn stand_by<T: Wake>(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        wait: &mut TaskWait<T>,
        task: &std::sync::Arc<T>,
    ) {
        let mut attempt = Attempt::default();
        loop {
            if let Some(Turn::Ends(result)) = self.try_turn(call, &mut attempt) {
                result.into_iter().for_each(|hold| self.leave(hold, false, call.host));
                break;
            }
            let waiter = self.waiter(call, &attempt, Some(wake_of(task)));
            // SAFETY: the caller's promise.
            match unsafe { wait.lend(waiter, task, |node| self.join(node, call, &mut attempt)) } {
                Ok(true) => return,
                Ok(false) if !self.is_task_first() => {}
                _ => break,
            }
        }
        task.wake();
    }

    /// A holder on another thread may be gone sooner than a new task can stand in line. One that was
    /// woken does not spin, since the holder is then likely to be a task that is suspended inside.
    fn try_or_spin<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Turn<'r>> {
        let spins = call.seniority.since.is_none()
            && call.host.runtime() == Runtime::NATIVE
            && call.terms.driver == Driver::Executor;
        self.try_turn(call, attempt).or_else(|| {
            let mut poller =
                (spins && !self.is_task_first()).then(|| self.poller(Polling::Task))?;
            poller.until(call.deadline, || self.exits(), |_| self.try_turn(call, attempt))
        })
    }

    /// Takes the task out of the queue. If a leaver is busy with it, this returns `false`, and it
    /// will be woken once it is out.
    pub(crate) fn recall_task<T: Wake>(&self, wait: &mut TaskWait<T>) -> bool {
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

    /// Takes the task out until its next poll, so that nobody depends on it meanwhile.
    pub(crate) fn step_aside<T: Wake>(
        &self,
        call: &Call<'_, '_, impl Host>,
        wait: &mut TaskWait<T>,
    ) {
        // With any other verdict, or while its guard is being tested, it is as good as out.
        let is_invited = |node: &Arc<TaskNode<T>>| node.waiter.verdict() == Verdict::Invited;
        if self.recall_task(wait) || wait.node.as_ref().is_some_and(is_invited) {
            self.withdraw_task(call, wait);
        }
    }

    /// Takes the task out for good, and does what it owes the other waiters.
    pub(crate) fn withdraw_task<T: Wake>(
        &self,
        call: &Call<'_, '_, impl Host>,
        wait: &mut TaskWait<T>,
    ) {
        self.recall_task(wait);
        if self.take_node(wait) == Some(Verdict::Invited) && call.seniority.losses >= OVERDUE {
            let _after_the_round = self.queue.lock();
            self.state.clear(TASK_FIRST);
        }
        *wait = TaskWait::new();
        self.pass_turn_on(call);
        self.reopen_to_readers(call);
    }

    /// Does the round that the end of a turn made due, unless a writer or an heir is bound to (R7).
    /// It cannot be left to the last reader, since only a round would stop more from coming.
    fn pass_turn_on(&self, call: &Call<'_, '_, impl Host>) {
        let take = |state: u32| match state & (HELD | WAKING | UNTESTED) {
            UNTESTED => Some((state, Some(Mode::Write))),
            due if due == HELD | UNTESTED => Some((state | WAKING, Some(Mode::Read))),
            _ => None,
        };
        if call.terms.executor != Executor::UNKNOWN
            && let Some(hold) = self.state.update_and_take(call.occupancy, take)
        {
            hold.occupy();
            if hold.mode() == Mode::Read {
                self.invite_readers(&hold, call.host);
            }
            self.leave(hold, false, call.host);
        }
    }

    /// Lets go of a node that is out of the line, and ends its turn if it has one. The caller then
    /// takes the region, finds it held, or comes back to [withdraw](Self::withdraw_task).
    fn take_node<T>(&self, wait: &mut TaskWait<T>) -> Option<Verdict> {
        let shared = wait.node.take()?;
        let verdict = shared.waiter.verdict();
        if verdict == Verdict::Invited && shared.waiter.executor != Executor::UNKNOWN {
            let queue = self.queue.lock();
            // SAFETY: the node is alive until after this.
            if queue.end_turn(unsafe { Node::new(&shared.waiter) }) {
                self.state.set(QUEUED | UNTESTED);
            }
        }
        Some(verdict)
    }

    fn can_queue_behind_turn(&self, call: &Call<'_, '_, impl Host>) -> bool {
        call.terms.mode == Mode::Write && self.queue.lock().is_turn_out(call.terms.executor)
    }

    /// Gives an overdue task a moment, and says whether that is still going on. The overdue task may
    /// never come, so this one cannot stand in line behind it.
    ///
    /// A task that has no timer yields to its executor, once, which lets in a task
    /// of the same thread. It yields more often only for one that has come and lost again.
    fn hold_back<T>(
        &self,
        call: &Call<'_, '_, impl Host>,
        wait: &mut TaskWait<T>,
        task: &impl Wake,
    ) -> bool {
        let urgency = self.overtaking.urgency();
        let begin =
            || HoldingBack { until: urgency.time().start().min(call.terms.end()), yields: 0 };
        let HoldingBack { until, yields } = wait.holding_back.get_or_insert_with(begin);
        if until.has_passed() {
            return false;
        }
        if call.terms.have_timer(call.host.runtime()) {
            return true;
        }
        *yields += 1;
        let goes_on = *yields <= urgency.yields();
        if goes_on {
            task.wake();
        }
        goes_on
    }
}
