//! One call's condition as the core sees it, with its exception kept for its owner.

use std::borrow::Borrow;
use std::cell::Cell;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use whenlock::raw::{Goal, Identity, Request, Runtime, this_thread};

use super::state::Lock;
use crate::callers::host;
use crate::cpython::{Fallible, methods, threads};
use crate::guards::Condition;

/// For a guard or a body, which differ only on a shared region, and none of these is shared.
///
/// # Safety
///
/// The caller holds them all.
pub(super) unsafe fn states<'py>(
    py: Python<'py>,
    locks: &[Arc<Lock>],
) -> Fallible<Bound<'py, PyTuple>> {
    // SAFETY: the caller's promise.
    let each = locks.iter().map(|lock| unsafe { lock.state_for_guard(py) });
    Ok(PyTuple::new(py, each.collect::<Fallible<Vec<_>>>()?)?)
}

/// A thread's request borrows its locks and its condition, and a task's owns them.
pub(super) struct PyRequest<L, C> {
    locks: L,
    /// Which of `locks` it is about, unless it is about them all together.
    only: Option<usize>,
    condition: C,
    /// The thread that made the call. A task has none: even its own thread tests for it as a favour.
    owner: Option<usize>,
    error: Cell<Option<Py<PyBaseException>>>,
}

pub(super) type TaskRequest = PyRequest<Arc<[Arc<Lock>]>, Condition>;

impl<'a> PyRequest<&'a [Arc<Lock>], &'a Condition> {
    #[inline]
    pub(super) fn of_thread(
        locks: &'a [Arc<Lock>],
        only: Option<usize>,
        condition: &'a Condition,
    ) -> Self {
        Self { locks, only, condition, owner: Some(this_thread()), error: Cell::new(None) }
    }
}

impl TaskRequest {
    pub(super) fn of_task(
        locks: Arc<[Arc<Lock>]>,
        only: Option<usize>,
        condition: Condition,
    ) -> Self {
        Self { locks, only, condition, owner: None, error: Cell::new(None) }
    }

    /// For the collector.
    pub(super) fn references(&self) -> [Option<&Py<PyAny>>; 2] {
        // SAFETY: only attached threads write it, and the collector has stopped the others.
        let error = unsafe { &*self.error.as_ptr() };
        [error.as_ref().map(Py::as_any), self.condition.function.as_ref()]
    }
}

impl<L: Deref<Target = [Arc<Lock>]>, C: Borrow<Condition>> PyRequest<L, C> {
    /// Raises what the guard or key raised.
    #[inline]
    pub(super) fn finish(&self, py: Python<'_>) -> Fallible<()> {
        let Some(error) = self.error.take() else { return Ok(()) };
        Err(PyErr::from_value(error.into_bound(py).into_any()).into())
    }

    /// # Safety
    ///
    /// The calling thread holds the region.
    #[inline(always)]
    unsafe fn ask(&self, py: Python<'_>) -> Fallible<i64> {
        if let Some(field) = self.field() {
            // SAFETY: it is within the region's state, and the caller's promise.
            return Ok(unsafe { field.read() });
        }
        let condition = self.condition.borrow();
        // SAFETY: the caller's promise.
        unsafe {
            match self.only {
                Some(index) => condition.evaluate(py, &self.locks[index].state_for_guard(py)?),
                None => condition.evaluate(py, &states(py, &self.locks)?),
            }
        }
    }

    /// Decides whose exception `error` is. When the main thread tests another thread's guard, it may
    /// be a signal handler's. A guard is pure, so it is the guard's only if it comes again.
    ///
    /// # Safety
    ///
    /// The calling thread holds the region.
    #[cold]
    unsafe fn attribute(&self, py: Python<'_>, mut error: PyErr) -> Option<i64> {
        if self.owner != Some(this_thread()) && threads::is_main(py) {
            let is_like = |a: &PyErr, b: &PyErr| a.get_type(py).is(b.get_type(py));
            // SAFETY: the caller's promise.
            let ask = || unsafe { self.ask(py) }.map_err(PyErr::from);
            match ask() {
                Ok(value) => {
                    host::interrupt(error);
                    return Some(value);
                }
                Err(second) if is_like(&second, &error) => {}
                // One of the two is the guard's, and a third try shows which.
                Err(second) if ask().is_err_and(|third| is_like(&third, &error)) => {
                    host::interrupt(second)
                }
                Err(second) => host::interrupt(std::mem::replace(&mut error, second)),
            }
        }
        self.error.set(Some(error.into_value(py)));
        None
    }
}

// SAFETY: exceptions are kept, and the core evaluates it only on threads of its runtime. The
// identity covers the code, all that it can see, and the state.
unsafe impl<L: Deref<Target = [Arc<Lock>]>, C: Borrow<Condition>> Request for PyRequest<L, C> {
    #[inline]
    fn goal(&self) -> Goal {
        self.condition.borrow().goal
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the thread holds the region, and a thread of this runtime is attached.
        unsafe {
            let py = Python::assume_attached();
            self.ask(py).map_or_else(
                |error| methods::counted(py, || self.attribute(py, error.into())),
                Some,
            )
        }
    }

    #[inline]
    fn field(&self) -> Option<NonNull<i64>> {
        let offset = self.condition.borrow().field?;
        self.locks[self.only?].memory.shared_field(offset)
    }

    #[inline]
    fn only_if(&self) -> bool {
        self.condition.borrow().only_if
    }

    fn label(&self) -> usize {
        self.condition.borrow().function.as_ref().map_or(0, |function| function.as_ptr() as usize)
    }

    fn code(&self) -> usize {
        methods::attached(|py| self.condition.borrow().code(py))
    }

    fn identity(&self) -> Identity {
        let [code, scope] = methods::attached(|py| self.condition.borrow().identity(py));
        let one = |index: usize| Arc::as_ptr(&self.locks[index]).addr();
        [code, scope, self.only.map_or(self.locks.as_ptr().addr(), one)]
    }

    fn runtime(&self) -> Runtime {
        host::runtime()
    }
}
