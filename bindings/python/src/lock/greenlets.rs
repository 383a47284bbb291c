//! A greenlet's holds. To the core a greenlet is a task, so the others of its thread can wait for it.
//!
//! A greenlet may have had to enter as its thread: before there was a hub, or together with a region
//! that has no tasks. Such a hold is passed to the greenlet before any other can meet it.

use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{Mode, Role};

use super::host::Thread;
use super::task_holds::Kind;
use super::{Entrant, Lock, TaskHold, TaskName, gevent, thread_serial};
use crate::cpython::with::{Block, Fit};
use crate::cpython::{Fallible, Object};
use crate::errors;

impl Entrant {
    pub(crate) fn greenlet(greenlet: &Object<'_>, block: Block) -> PyResult<Self> {
        Ok(Self { task: TaskName::of_greenlet(greenlet)?, block, generators: Vec::new() })
    }
}

impl Lock {
    /// Whether tasks and greenlets can wait for it.
    pub(crate) fn has_tasks(&self) -> bool {
        self.memory.engine_name() == c"relay"
    }

    /// The hold with which `greenlet`, which is running, is inside.
    pub(super) fn greenlets_hold(&self, greenlet: &Object<'_>) -> Fallible<Option<TaskHold>> {
        // A hold that is still the thread's was taken when its main greenlet was the only one.
        if self.threads_hold(greenlet.py()).is_some_and(|(_, role)| role != Role::Task) {
            self.pass_to(&gevent::main_of(greenlet)?)?;
        }
        Ok(if self.tasks.is_empty() { None } else { self.tasks.inside(greenlet) })
    }

    /// Call before a greenlet's entry.
    pub(crate) fn prepare_for_greenlet(&self, greenlet: &Object<'_>) -> Fallible<()> {
        if self.greenlets_hold(greenlet)?.is_some() {
            return Err(errors::from_core(Error::Deadlock, &self.memory).into());
        }
        self.list_for_fork();
        self.check_no_task_is_inside()
    }

    /// Call before a greenlet's wait from inside. It gives `None` if the hold is the thread's.
    pub(crate) fn prepare_to_wait(&self, greenlet: &Object<'_>) -> Fallible<Option<TaskHold>> {
        if self.is_in_tasks_guard() {
            return Err(errors::from_core(Error::Deadlock, &self.memory).into());
        }
        self.check_no_task_is_inside()?;
        match self.greenlets_hold(greenlet)? {
            None if self.memory.my_hold().is_none_or(|(_, role)| role == Role::Task) => {
                Err(errors::not_held("wait() works").into())
            }
            hold => Ok(hold),
        }
    }

    /// A greenlet that sleeps may be the one that runs that task's loop.
    fn check_no_task_is_inside(&self) -> Fallible<()> {
        if self.tasks.has_on_this_thread(Kind::Task) {
            return Err(errors::blocking_on_loop().into());
        }
        Ok(())
    }

    /// Makes this thread's hold that of `greenlet`, if it has a record. One of native code has none.
    pub(super) fn pass_to(&self, greenlet: &Object<'_>) -> Fallible<()> {
        let (py, task) = (greenlet.py(), TaskName::of_greenlet(greenlet)?);
        if let Some((mode, Role::Entered | Role::Body)) = self.memory.my_hold()
            && self.has_tasks()
            && let Some(block) = self.threads.take_own(mode)
        {
            self.list_for_fork();
            if self.tasks.add(py, Entrant { task, block, generators: Vec::new() }, mode) {
                // SAFETY: this thread holds it, and whatever ends the hold now finds the new record.
                unsafe { self.memory.pass_to_task(mode, &Thread::new(py)) };
            } else {
                self.threads.add(&self.memory, mode, block);
            }
        }
        Ok(())
    }

    /// Call before the body of a thread's `run`, if gevent is imported. It gives the hold a record,
    /// so that it can be passed on.
    #[cold]
    pub(super) fn record_body(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        self.threads.add(&self.memory, mode, Block::of_body(thread_serial::get()));
        gevent::running(py)?.map_or(Ok(()), |greenlet| self.pass_to(&greenlet))
    }

    /// Leaves after that body, whose hold may have become a greenlet's.
    ///
    /// # Safety
    ///
    /// This thread entered in `mode` and [`Role::Body`], and called `record_body`.
    #[cold]
    pub(super) unsafe fn leave_recorded_body(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        if self.memory.my_hold() == Some((mode, Role::Body)) {
            self.threads.take_own(mode);
        } else if self.has_tasks() {
            return self.exit_body(py, Block::of_body(thread_serial::get()));
        }
        // SAFETY: the caller's promise, and the hold has not been passed on.
        unsafe { self.leave(py, mode) }
    }

    /// The end of the body of a greenlet's `run`.
    pub(crate) fn exit_body(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        self.end_block(py, block, (Kind::Greenlet, 0), Fit::Statement).map(drop)
    }

    /// The end of a `with` block. It says `false` if no greenlet began it.
    #[cold]
    pub(super) fn exit_greenlet(&self, py: Python<'_>, block: Block) -> Fallible<bool> {
        let greenlet = gevent::running(py)?.map_or(0, |it| it.as_ptr().addr());
        self.end_block(py, block, (Kind::Greenlet, greenlet), Fit::AnothersByHandOtherwise)
    }
}
