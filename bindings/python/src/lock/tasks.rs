//! A task's ways into and out of a region.

use std::cell::Cell;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use whenlock::raw::{Executor, Mode, Outcome, TaskEntry, Terms, Timeout};
use whenlock::{CancelToken, Error};

use super::host::{self, Thread};
use super::request::PyRequest;
use super::{Condition, Entrant, Lock, TaskHold, TaskName, after_leaving, fork};
use crate::cpython::with::{Block, Fit};
use crate::cpython::{Fallible, Object, Raised};
use crate::errors;

thread_local! {
    /// The lock whose guard this thread is testing for a task that is inside.
    static TESTING: Cell<*const Lock> = const { Cell::new(std::ptr::null()) };
}

/// What only asyncio knows about the code that is running.
pub(crate) trait Caller {
    fn task<'py>(&self, py: Python<'py>) -> Fallible<Option<Object<'py>>>;

    /// The addresses of the frames of the async generators that it is running.
    fn generators(&self, py: Python<'_>) -> Fallible<Vec<usize>>;
}

fn not_inside() -> Raised {
    errors::not_held("wait_async() works").into()
}

impl Lock {
    pub(super) fn is_in_tasks_guard(&self) -> bool {
        std::ptr::eq(TESTING.get(), self)
    }

    /// The hold with which the running task is inside. If that task has taken over from another in
    /// running an async generator, the generator's hold comes with it.
    pub(crate) fn callers_hold(
        &self,
        py: Python<'_>,
        caller: &impl Caller,
    ) -> Fallible<Option<TaskHold>> {
        let Some(task) = caller.task(py)? else { return Ok(None) };
        Ok(match self.tasks.inside(&task) {
            None if self.tasks.any_in_generator() => {
                self.tasks.take_over(py, TaskName::of(&task)?, &caller.generators(py)?)
            }
            own => own,
        })
    }

    /// Whether `hold` has stepped out, and its block is still waiting for it to come back.
    pub(crate) fn is_out(&self, hold: TaskHold) -> bool {
        self.tasks.is_inside(hold) == Some(false)
    }

    /// The start of an `async with` block, if that needs no waiting. Otherwise it gives `entrant` back.
    #[inline]
    pub(crate) fn try_enter_task<'py>(
        &self,
        py: Python<'py>,
        entrant: Entrant,
        condition: &Condition,
        terms: Terms<'_>,
    ) -> Fallible<Result<Object<'py>, Entrant>> {
        if self.tasks.has(py, &entrant) {
            return Err(errors::task_reentry().into());
        }
        self.settle_old_holds(py);
        let request = PyRequest::of_thread(self, condition);
        // SAFETY: the request is on this region, and so is the result.
        unsafe {
            match self.memory.try_enter_task(&request, terms, &Thread::new(py)) {
                Some(result) => self
                    .admit(py, Purpose::Enter(entrant), terms.mode, request.finish(py), result)
                    .map(Ok),
                None => Ok(Err(entrant)),
            }
        }
    }

    /// Records a task that has entered, and gives it the state, or the reason why not.
    ///
    /// # Safety
    ///
    /// As for [`conclude`](Self::conclude), for a task's call in `mode`.
    #[inline]
    unsafe fn admit<'py>(
        &self,
        py: Python<'py>,
        purpose: Purpose,
        mode: Mode,
        guard: Fallible<()>,
        result: Result<Outcome, Error>,
    ) -> Fallible<Object<'py>> {
        // SAFETY: the caller's promise.
        let state = unsafe { self.conclude(py, guard, result) }.and_then(|state| match purpose {
            Purpose::Enter(entrant) => self
                .tasks
                .add(py, entrant, mode)
                .then_some(state)
                .ok_or_else(|| errors::task_reentry().into()),
            Purpose::Resume(hold) | Purpose::Return(hold) => {
                self.tasks.set_inside(hold, true).then_some(state).ok_or_else(not_inside)
            }
        });
        if state.is_err() && result == Ok(Outcome::Inside) {
            // SAFETY: the task has just entered.
            unsafe { self.leave_task(py, mode) }?;
        }
        state
    }

    /// The end of the `async with` statement `block`. It says `false` if no such statement is inside.
    #[inline]
    pub(crate) fn exit_statement(&self, py: Python<'_>, block: Block) -> Fallible<bool> {
        self.end_block(py, block, block.owner, Fit::Statement)
    }

    /// The end of a block by hand, which need not have begun in `task`.
    pub(crate) fn exit_by_hand(&self, py: Python<'_>, block: Block, task: usize) -> Fallible<()> {
        let has_ended = self.end_block(py, block, task, Fit::AnothersByHandOtherwise)?;
        has_ended.then_some(()).ok_or_else(|| errors::not_held("__aexit__ works").into())
    }

    #[inline]
    fn end_block(&self, py: Python<'_>, block: Block, task: usize, worst: Fit) -> Fallible<bool> {
        match self.tasks.take_for(py, block, task, worst) {
            // SAFETY: the record shows that a task held the region in this mode.
            Some(Some(mode)) => unsafe { self.leave_task(py, mode) }.map(|()| true),
            stepped_out => Ok(stepped_out.is_some()),
        }
    }

    /// For a wait from inside: the state, if `hold` need not step out.
    pub(crate) fn test_inside<'py>(
        &self,
        py: Python<'py>,
        hold: TaskHold,
        condition: &Condition,
        terms: Terms<'_>,
    ) -> Fallible<Option<Object<'py>>> {
        let check = || self.tasks.is_inside(hold).filter(|&inside| inside).ok_or_else(not_inside);
        check()?;
        let (request, outer) = (PyRequest::of_thread(self, condition), TESTING.replace(self));
        // SAFETY: a task holds the region, and the request is on it.
        let result = unsafe { self.memory.test_inside(&request, terms) };
        TESTING.set(outer);
        check()?;
        // SAFETY: it is this region's result, and the task is still inside.
        result.map(|result| unsafe { self.conclude(py, request.finish(py), result) }).transpose()
    }

    /// Leaves for a wait from inside. A [`TaskWait`] brings `hold` back.
    pub(crate) fn step_out(&self, py: Python<'_>, hold: TaskHold) -> Fallible<()> {
        if !self.tasks.set_inside(hold, false) {
            return Err(not_inside());
        }
        // SAFETY: the record shows that it held the region in this mode.
        unsafe { self.leave_task(py, hold.mode) }
    }

    /// # Safety
    ///
    /// A task holds the region in `mode`, and no record says so any more.
    unsafe fn leave_task(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        // SAFETY: the caller's promise.
        after_leaving(unsafe { self.memory.leave_task(mode, &Thread::new(py)) })
    }
}

/// Why a task wants to enter.
pub(crate) enum Purpose {
    /// To begin a block.
    Enter(Entrant),
    /// To go on after a wait from inside, once its condition holds.
    Resume(TaskHold),
    /// To come back from such a wait that failed. It waits for nothing but the region.
    Return(TaskHold),
}

impl Purpose {
    pub(crate) fn reference(&self) -> Option<&Py<PyAny>> {
        if let Self::Enter(entrant) = self { entrant.reference() } else { None }
    }
}

pub(crate) enum Polled<'py> {
    Inside(Object<'py>),
    Pending,
    TimedOut,
}

type Core = TaskEntry<PyRequest<Arc<Lock>, Condition>>;

/// One task's attempt to enter.
pub(crate) struct TaskWait {
    /// `None` once it has been abandoned.
    core: Option<Core>,
    lock: Arc<Lock>,
    /// `None` once it has entered.
    purpose: Option<Purpose>,
    /// They lack the token, which they would have to borrow. Their deadline is when the wait ends.
    terms: Terms<'static>,
    token: Option<CancelToken>,
    generation: usize,
}

impl TaskWait {
    /// `token` takes the place of any that `terms` has.
    pub(crate) fn new(
        py: Python<'_>,
        lock: &Arc<Lock>,
        purpose: Purpose,
        condition: &Condition,
        terms: Terms<'_>,
        token: Option<&CancelToken>,
        executor: Executor,
    ) -> Self {
        let Terms { timeout, deadline, mode, only_if, .. } = terms;
        let terms = Terms { deadline, mode, only_if, ..Terms::within(timeout) };
        let (condition, terms, token) = match purpose {
            Purpose::Enter(_) => (condition.clone_ref(py), terms, token),
            Purpose::Resume(hold) => {
                (condition.clone_ref(py), Terms { mode: hold.mode, ..terms }, token)
            }
            Purpose::Return(TaskHold { mode, .. }) => {
                (Condition::ALWAYS, Terms { mode, ..Terms::within(Timeout::NEVER) }, None)
            }
        };
        let request = PyRequest::of_task(Arc::clone(lock), condition);
        let end = with_token(terms, token).end();
        Self {
            core: Some(TaskEntry::new(request, matches!(purpose, Purpose::Return(_)))),
            lock: Arc::clone(lock),
            purpose: Some(purpose),
            terms: Terms { executor, deadline: end, ..terms },
            token: token.cloned(),
            generation: fork::generation(),
        }
    }

    /// Enters if it can, and otherwise has `waker` woken when that is worth trying again.
    /// `unprompted` says that it is polled because its [`patience`](Self::patience) ran out.
    pub(crate) fn poll<'py>(
        &mut self,
        py: Python<'py>,
        waker: &Waker,
        unprompted: bool,
    ) -> Fallible<Polled<'py>> {
        let (lock, terms) = (&*self.lock, with_token(self.terms, self.token.as_ref()));
        let Some(core) = self.core.as_mut().filter(|_| self.generation == fork::generation())
        else {
            let why = "a task cannot go on waiting in the child of a fork, or after it gave up";
            return Err(PyRuntimeError::new_err(why).into());
        };
        if unprompted {
            core.look_again(&lock.memory);
        }
        // SAFETY: the request owns what it uses, and `drop` abandons a pending entry.
        let result = match unsafe { core.poll(&lock.memory, terms, waker, &Thread::new(py)) } {
            Poll::Ready(result) => result,
            Poll::Pending if !terms.deadline.remaining().is_some_and(|left| left.is_zero()) => {
                return host::check_interruption().map(|()| Polled::Pending);
            }
            Poll::Pending if terms.expiry() == Error::Timeout => return Ok(Polled::TimedOut),
            Poll::Pending => Err(terms.expiry()),
        };
        let purpose = self.purpose.take().expect("it is polled only until it is ready");
        // SAFETY: it is this region's result.
        unsafe { lock.admit(py, purpose, terms.mode, core.request().finish(py), result) }
            .map(Polled::Inside)
    }

    /// Whether it is on its way back from a wait that failed, and has not arrived.
    pub(crate) fn is_returning(&self) -> bool {
        matches!(self.purpose, Some(Purpose::Return(_)))
    }

    /// How long until it should be polled without being woken.
    pub(crate) fn patience(&self) -> Option<Duration> {
        self.terms.deadline.min(self.core.as_ref()?.patience(&self.lock.memory).start()).remaining()
    }

    /// Gives up, if it is still waiting.
    pub(crate) fn abandon(&mut self, py: Python<'_>) {
        let Some(mut core) = self.core.take() else { return };
        if self.generation != fork::generation() {
            // It points into lists that are gone.
            return std::mem::forget(core);
        }
        let terms = with_token(self.terms, self.token.as_ref());
        // SAFETY: these are the region and the terms that it was polled with.
        unsafe { core.abandon(&self.lock.memory, terms, &Thread::new(py)) };
    }

    /// The queue shares the request, but the collector may count it as ours: a coroutine abandons
    /// its wait when it is finalized, which is before anything is cleared.
    pub(crate) fn references(&self) -> impl Iterator<Item = Option<&Py<PyAny>>> {
        let of_request = self.core.iter().flat_map(|core| core.request().references());
        of_request.chain(self.purpose.as_ref().map(Purpose::reference))
    }
}

fn with_token<'a>(terms: Terms<'static>, token: Option<&'a CancelToken>) -> Terms<'a> {
    Terms { token: token.map(CancelToken::raw), ..terms }
}

impl Drop for TaskWait {
    fn drop(&mut self) {
        // SAFETY: it lives in a Python object, which an attached thread drops.
        self.abandon(unsafe { Python::assume_attached() });
    }
}
