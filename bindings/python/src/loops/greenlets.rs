//! A greenlet's ways into a region. It takes a task's steps, and switches to the hub between them.

use std::sync::Arc;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use whenlock::CancelToken;
use whenlock::raw::{Terms, Timeout};

use super::{Waiting, Wakeups};
use crate::cpython::awaitable::Progress;
use crate::cpython::with::Block;
use crate::cpython::{self, Fallible, Object, methods, shutdown};
use crate::errors;
use crate::lock::{self, Condition, Entrant, Lock, Purpose, Target, TaskHold, gevent};

/// The terms of a call, and the token that they borrow.
pub(crate) type Bounds<'a> = (Terms<'a>, Option<&'a CancelToken>);

/// The running greenlet.
pub(crate) struct Greenlet<'py>(Object<'py>);

fn gevent_half(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._gevent").map(Bound::unbind))?.bind(py))
}

impl<'py> Greenlet<'py> {
    /// The caller, if it is a greenlet and can wait for `locks` as one. Otherwise it is a thread.
    #[inline(always)]
    pub(crate) fn calling(py: Python<'py>, locks: &[Arc<Lock>]) -> Fallible<Option<Self>> {
        Ok(gevent::running(py)?.filter(|_| locks.iter().all(|lock| lock.has_tasks())).map(Self))
    }

    /// The start of a `with` block. Returns what `target` says.
    #[cold]
    pub(crate) fn enter(
        &self,
        target: Target<'_>,
        bounds: Bounds<'_>,
        block: Block,
    ) -> Fallible<Object<'py>> {
        let py = self.0.py();
        methods::counted(py, || {
            target.locks().iter().try_for_each(|lock| lock.prepare_for_greenlet(&self.0))?;
            let mut entrant = Entrant::greenlet(&self.0, block)?;
            if let Target::One(lock, condition) = target {
                match lock.try_enter_task(py, entrant, condition, bounds.0)? {
                    Ok(state) => return Ok(state),
                    Err(refused) => entrant = refused,
                }
            }
            self.sleep_until_inside(target, Purpose::Enter(entrant), bounds)
        })
    }

    /// Enters one region or all of several, returns the value of `body`, and leaves.
    #[cold]
    pub(crate) fn run(
        &self,
        target: Target<'_>,
        bounds: Bounds<'_>,
        body: &Object<'py>,
    ) -> Fallible<Object<'py>> {
        lock::callable(body, "body")?;
        let state = self.enter(target, bounds, self.body())?;
        let value = lock::call_body(body, &state, matches!(target, Target::All(..)));
        cpython::finally(body.py(), value, self.leave_body(target.locks()))
    }

    /// Runs the body of one arm of `target`, which is a choice, and says which.
    #[cold]
    pub(crate) fn choose(
        &self,
        target: Target<'_>,
        bounds: Bounds<'_>,
        bodies: &[Object<'py>],
    ) -> Fallible<(usize, Object<'py>)> {
        let chosen = self.enter(target, bounds, self.body())?;
        let (index, state): (usize, Object<'py>) = chosen.extract().expect("a choice gives a pair");
        let value = lock::call_body(&bodies[index], &state, false).map(|value| (index, value));
        cpython::finally(state.py(), value, self.leave_body(&target.locks()[index..=index]))
    }

    /// From inside: steps out until the condition holds, and comes back whatever is raised.
    #[cold]
    pub(crate) fn wait(
        &self,
        lock: &Arc<Lock>,
        condition: &Condition,
        bounds: Bounds<'_>,
    ) -> Fallible<Object<'py>> {
        let (py, terms) = (self.0.py(), bounds.0);
        let Some(hold) = lock.prepare_to_wait(&self.0)? else {
            return lock.wait(py, condition, terms);
        };
        methods::counted(py, || {
            if let Some(state) = lock.test_inside(py, hold, condition, terms)? {
                return Ok(state);
            }
            let target = Target::One(lock, condition);
            let resumed = lock
                .step_out(py, hold)
                .and_then(|()| self.sleep_until_inside(target, Purpose::Resume(hold), bounds));
            let error = match resumed {
                Ok(state) => return Ok(state),
                Err(error) => PyErr::from(error),
            };
            let timed_out = error.is_instance_of::<errors::Timeout>(py);
            let back = self.come_back(lock, hold, timed_out);
            // A timeout has to mean that the guard is still false.
            if timed_out
                && back.is_ok()
                && let Some(state) = lock.test_inside(py, hold, condition, terms)?
            {
                return Ok(state);
            }
            Err(one_of(py, error, back.err().map(PyErr::from)).into())
        })
    }

    /// Enters again after a wait from inside has failed. What is thrown at the greenlet meanwhile is
    /// raised once it is inside.
    fn come_back(&self, lock: &Arc<Lock>, hold: TaskHold, after_the_others: bool) -> Fallible<()> {
        let (py, mut put_off) = (self.0.py(), None);
        // With a timeout of 0, the other greenlets have not had a turn yet.
        if after_the_others {
            put_off = gevent_half(py).and_then(|it| it.call_method0("let_others_run")).err();
        }
        if lock.is_out(hold) {
            let (target, bounds) =
                (Target::One(lock, &Condition::ALWAYS), (Terms::within(Timeout::NEVER), None));
            let mut waiting = self.begin(target, Purpose::Return(hold), bounds)?;
            while let Err(error) = finish(py, &mut waiting).map_err(PyErr::from) {
                if !waiting.is_returning() || !waiting.can_go_on() || shutdown::is_finalizing() {
                    waiting.give_up(py)?;
                    return Err(error.into());
                }
                put_off = Some(match put_off {
                    Some(first) => one_of(py, first, Some(error)),
                    None => error,
                });
            }
        }
        put_off.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Sleeps until `token` is cancelled, or its limits are reached.
    pub(crate) fn sleep_on(
        &self,
        token: &Object<'py>,
        timeout: Option<&Object<'py>>,
        deadline: Option<&Object<'py>>,
    ) -> PyResult<()> {
        gevent_half(self.0.py())?
            .call_method1("wait_for_token", (token, timeout, deadline))
            .map(drop)
    }

    fn sleep_until_inside(
        &self,
        target: Target<'_>,
        purpose: Purpose,
        bounds: Bounds<'_>,
    ) -> Fallible<Object<'py>> {
        let (py, mut waiting) = (self.0.py(), self.begin(target, purpose, bounds)?);
        finish(py, &mut waiting)
            .or_else(|error| cpython::finally(py, Err(error), waiting.give_up(py)))
    }

    fn begin(
        &self,
        target: Target<'_>,
        purpose: Purpose,
        (terms, token): Bounds<'_>,
    ) -> Fallible<Waiting> {
        let py = self.0.py();
        let wakeups = gevent_half(py)?.call_method0(intern!(py, "wakeups"))?.cast_into::<Wakeups>();
        Waiting::new(wakeups.map_err(PyErr::from)?, target, purpose, terms, token)
    }

    fn body(&self) -> Block {
        Block::of_body(self.0.as_ptr().addr())
    }

    fn leave_body(&self, locks: &[Arc<Lock>]) -> Fallible<()> {
        let py = self.0.py();
        cpython::despite_errors(py, locks.iter().rev(), |lock| lock.exit_body(py, self.body()))
    }
}

/// The exception to raise, of one that ended a wait and one that came before it was back inside.
fn one_of(py: Python<'_>, first: PyErr, later: Option<PyErr>) -> PyErr {
    let Some(later) = later else { return first };
    let both = (first.value(py), later.value(py));
    let answer = gevent_half(py).and_then(|it| it.call_method1("first_stands", both)?.is_truthy());
    if answer.unwrap_or(false) {
        return first;
    }
    cpython::finally::<()>(py, Err(first.into()), Err(later.into())).unwrap_err().into()
}

/// A switch moves this stack to the heap. That is sound because no region points into a task's stack.
fn finish<'py>(py: Python<'py>, waiting: &mut Waiting) -> Fallible<Object<'py>> {
    loop {
        match waiting.step(py)? {
            Progress::Returns(state) => return Ok(state),
            Progress::Yields(_) if shutdown::is_finalizing() => {
                return Err(errors::at_shutdown().into());
            }
            Progress::Yields(nap) => nap.call_method0(intern!(py, "sleep"))?,
        };
    }
}
