//! Ways into several regions: all of them together, or whichever is ready.
//!
//! Once the core has let a caller in, each region has the record that an entry of its own would have
//! left. So the state, waits from inside and exits on other threads need nothing more.

use std::ops::Deref;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use whenlock::raw::{self, Lent, Mode, Outcome, RawRegion, Role, Terms};
use whenlock::{Engine, Error};

use super::host::Thread;
use super::request::{PyRequest, Subject};
use super::{Condition, Entrant, Lock, condition, gevent};
use crate::cpython::with::Block;
use crate::cpython::{self, Fallible, Object};
use crate::errors;

/// The regions that one call names. There is at least one, and none is shared.
#[derive(Clone)]
pub(crate) struct Locks(Arc<[Arc<Lock>]>);

impl Deref for Locks {
    type Target = [Arc<Lock>];

    fn deref(&self) -> &[Arc<Lock>] {
        &self.0
    }
}

impl FromIterator<Arc<Lock>> for Locks {
    fn from_iter<I: IntoIterator<Item = Arc<Lock>>>(locks: I) -> Self {
        Self(locks.into_iter().collect())
    }
}

impl Subject for [Arc<Lock>] {
    unsafe fn evaluate(&self, py: Python<'_>, condition: &Condition) -> Fallible<i64> {
        // SAFETY: the caller's promise.
        condition.evaluate(py, &unsafe { states(py, self) }?)
    }
}

/// For a guard or a body, which differ only on a shared region.
///
/// # Safety
///
/// The caller holds them all.
unsafe fn states<'py>(py: Python<'py>, locks: &[Arc<Lock>]) -> Fallible<Bound<'py, PyTuple>> {
    // SAFETY: the caller's promise.
    let each = locks.iter().map(|lock| unsafe { lock.state_for_guard(py) });
    Ok(PyTuple::new(py, each.collect::<Fallible<Vec<_>>>()?)?)
}

impl Locks {
    /// The start of a `with` block on them all. Returns their states.
    pub(crate) fn enter<'py>(
        &self,
        py: Python<'py>,
        guard: &Condition,
        terms: Terms<'_>,
        block: Block,
    ) -> Fallible<Object<'py>> {
        let greenlet = gevent::running(py)?;
        let states = self.enter_all(py, guard, Role::Entered, terms)?;
        self.iter().for_each(|lock| lock.threads.add(&lock.memory, Mode::Write, block));
        if let Some(greenlet) = greenlet
            && let Err(error) = self.iter().try_for_each(|lock| lock.pass_to(&greenlet))
        {
            return cpython::finally(py, Err(error), self.exit(py, block));
        }
        Ok(states.into_any())
    }

    /// The end of that block, which need not have begun on this thread.
    pub(crate) fn exit(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        self.leave_each(py, |lock| lock.exit(py, block))
    }

    /// Enters them all, returns `body(*states)`, and leaves.
    pub(crate) fn run<'py>(
        &self,
        guard: &Condition,
        body: &Object<'py>,
        terms: Terms<'_>,
    ) -> Fallible<Object<'py>> {
        condition::callable(body, "body")?;
        let py = body.py();
        let states = self.enter_all(py, guard, Role::Body, terms)?;
        if gevent::is_imported(py) {
            let value =
                cpython::despite_errors(py, self.iter(), |it| it.record_body(py, Mode::Write))
                    .and_then(|()| condition::call(body, &states, "body"));
            // SAFETY: this thread entered each in `Role::Body`, and has recorded that.
            let left = self.leave_each(py, |it| unsafe { it.leave_recorded_body(py, Mode::Write) });
            return cpython::finally(py, value, left);
        }
        let value = condition::call(body, &states, "body");
        // SAFETY: this thread holds each in `Role::Body`, which no exit can end.
        let left = self.leave_each(py, |lock| unsafe { lock.leave(py, Mode::Write) });
        cpython::finally(py, value, left)
    }

    /// Runs the body of one region whose condition holds, and says which. Each has one of both.
    pub(crate) fn choose<'py>(
        &self,
        py: Python<'py>,
        conditions: &[Condition],
        bodies: &[Object<'py>],
        terms: Terms<'_>,
    ) -> Fallible<(usize, Object<'py>)> {
        assert!(conditions.len() == self.len() && bodies.len() == self.len());
        self.prepare(|lock| lock.prepare_to_block(py))?;
        let requests: Vec<_> = self
            .iter()
            .zip(conditions)
            .map(|(lock, it)| PyRequest::of_thread(&**lock, it))
            .collect();
        let arm = |index: usize| (&*self[index].memory, Lent(&requests[index]));
        // SAFETY: each request is on its arm's region, and the result is of the arm that it names.
        unsafe {
            let ending = raw::choose(self.len(), arm, Role::Body, terms, &Thread::new(py));
            let (index, result) = self.arm_of(ending);
            let state =
                self[index].admit_thread(py, Mode::Write, requests[index].finish(py), result)?;
            Ok((index, self[index].run_and_leave(&bodies[index], state, Mode::Write)?))
        }
    }

    fn enter_all<'py>(
        &self,
        py: Python<'py>,
        guard: &Condition,
        role: Role,
        terms: Terms<'_>,
    ) -> Fallible<Bound<'py, PyTuple>> {
        self.prepare(|lock| lock.prepare_to_block(py))?;
        let request = PyRequest::of_thread(&**self, guard);
        // SAFETY: the request is on these regions. With `Inside` this thread holds each.
        unsafe {
            let result = raw::enter_all(&self.regions(), &request, role, terms, &Thread::new(py));
            let states = self.conclude(py, request.finish(py), result);
            if states.is_err() && result == Ok(Outcome::Inside) {
                self.leave_each(py, |lock| lock.leave(py, Mode::Write))?;
            }
            states
        }
    }

    /// Records a task that has entered them all, and gives it their states, or the reason why not.
    ///
    /// # Safety
    ///
    /// As for [`conclude`](Self::conclude), for a task's call.
    pub(super) unsafe fn admit_task<'py>(
        &self,
        py: Python<'py>,
        entrant: &Entrant,
        guard: Fallible<()>,
        result: Result<Outcome, Error>,
    ) -> Fallible<Object<'py>> {
        // SAFETY: the caller's promise.
        let states = unsafe { self.conclude(py, guard, result) }.and_then(|states| {
            if self.iter().any(|lock| lock.tasks.has(py, entrant)) {
                return Err(errors::task_reentry().into());
            }
            // No Python code has run since that test, so none of these is refused.
            self.iter().for_each(|lock| _ = lock.tasks.add(py, entrant.clone_ref(py), Mode::Write));
            Ok(states.into_any())
        });
        if states.is_err() && result == Ok(Outcome::Inside) {
            // SAFETY: the task has just entered, and has no record of it.
            self.leave_each(py, |lock| unsafe { lock.leave_task(py, Mode::Write) })?;
        }
        states
    }

    /// The states for a joint entry that the core has answered, or the most urgent reason why not.
    ///
    /// # Safety
    ///
    /// `result` is what the core has just said of these regions. `guard` is what the guard raised.
    unsafe fn conclude<'py>(
        &self,
        py: Python<'py>,
        guard: Fallible<()>,
        result: Result<Outcome, Error>,
    ) -> Fallible<Bound<'py, PyTuple>> {
        // SAFETY: the caller's promise. The first succeeds only if the caller is inside.
        unsafe {
            self[result.err().map_or(0, |error| self.cause_of(error))]
                .conclude(py, guard, result)?;
            states(py, self)
        }
    }

    /// The arm that a choice ended on, and what the core said of its region.
    pub(super) fn arm_of(
        &self,
        ending: Result<(usize, Outcome), Error>,
    ) -> (usize, Result<Outcome, Error>) {
        match ending {
            Ok((index, outcome)) => (index, Ok(outcome)),
            Err(error) => (self.cause_of(error), Err(error)),
        }
    }

    /// The region that the message for `error` should speak of.
    fn cause_of(&self, error: Error) -> usize {
        let has_no_tasks = |lock: &Arc<Lock>| lock.memory.engine() == Engine::Rem;
        self.iter().position(has_no_tasks).filter(|_| error == Error::Unsupported).unwrap_or(0)
    }

    /// Call before any entry, with the step that a single region has for it.
    pub(super) fn prepare(&self, step: impl Fn(&Lock) -> Fallible<()>) -> Fallible<()> {
        self.iter().try_for_each(|lock| {
            // The core takes a region that a fork has spoilt for closed, so a choice would skip it.
            if lock.memory.is_orphaned() {
                return Err(errors::from_core(Error::Closed, &lock.memory).into());
            }
            step(lock)
        })
    }

    /// Last first, as nested blocks would end.
    fn leave_each(&self, py: Python<'_>, leave: impl Fn(&Lock) -> Fallible<()>) -> Fallible<()> {
        cpython::despite_errors(py, self.iter().rev(), |lock| leave(lock))
    }

    pub(super) fn regions(&self) -> Vec<&RawRegion> {
        self.iter().map(|lock| &*lock.memory).collect()
    }
}
