//! A task's ways into and out of a region.

use std::cell::Cell;

use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{Mode, Outcome, Terms};

use super::host::Thread;
use super::request::PyRequest;
use super::task_holds::Kind;
use super::{Condition, Entrant, Lock, TaskHold, TaskName, after_leaving, gevent};
use crate::cpython::with::{Block, Fit};
use crate::cpython::{Fallible, Object, Raised};
use crate::errors;

thread_local! {
    /// The lock whose guard this thread is testing for a task that is inside.
    static TESTING: Cell<*const Lock> = const { Cell::new(std::ptr::null()) };
}

/// What only asyncio or trio knows about the code that is running.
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

    /// Call before a task's entry.
    #[inline(always)]
    pub(super) fn prepare_for_task(&self, py: Python<'_>, entrant: &Entrant) -> Fallible<()> {
        if self.tasks.has(py, entrant) {
            return Err(errors::task_reentry().into());
        }
        // The task's loop may be running inside a greenlet's block.
        if !self.tasks.is_empty()
            && gevent::running(py)?.is_some_and(|it| self.tasks.inside(&it).is_some())
        {
            return Err(errors::from_core(Error::Deadlock, &self.memory).into());
        }
        self.settle_old_holds(py);
        Ok(())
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
        self.prepare_for_task(py, &entrant)?;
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
    pub(super) unsafe fn admit<'py>(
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

    /// Whether the `async with` statement `block` has entered, and has not ended.
    pub(crate) fn is_in_statement(&self, block: Block) -> bool {
        self.tasks.has_block(block)
    }

    /// The end of the `async with` statement `block`. It says `false` if no such statement is inside.
    #[inline]
    pub(crate) fn exit_statement(&self, py: Python<'_>, block: Block) -> Fallible<bool> {
        self.end_block(py, block, (Kind::Task, block.owner), Fit::Statement)
    }

    /// The end of a block by hand, which need not have begun in `task`.
    pub(crate) fn exit_by_hand(&self, py: Python<'_>, block: Block, task: usize) -> Fallible<()> {
        let has_ended =
            self.end_block(py, block, (Kind::Task, task), Fit::AnothersByHandOtherwise)?;
        has_ended.then_some(()).ok_or_else(|| errors::not_held("__aexit__ works").into())
    }

    #[inline]
    pub(super) fn end_block(
        &self,
        py: Python<'_>,
        block: Block,
        task: (Kind, usize),
        worst: Fit,
    ) -> Fallible<bool> {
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
    pub(super) unsafe fn leave_task(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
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
