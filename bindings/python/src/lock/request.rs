//! One call's condition as the core sees it, with its exception kept for its owner.

use std::borrow::Borrow;
use std::cell::Cell;
use std::ops::Deref;
use std::ptr::NonNull;

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use whenlock::raw::{Goal, Identity, Request, Runtime, this_thread};

use super::{Condition, Lock, host, identity};
use crate::cpython::{Fallible, methods, threads};

/// What a condition is about: one region, or several together.
pub(super) trait Subject {
    /// # Safety
    ///
    /// The calling thread holds all of it.
    unsafe fn evaluate(&self, py: Python<'_>, condition: &Condition) -> Fallible<i64>;

    /// Where the integer at `offset` is, if other processes can read it too.
    fn shared_field(&self, _offset: usize) -> Option<NonNull<i64>> {
        None
    }
}

impl Subject for Lock {
    #[inline(always)]
    unsafe fn evaluate(&self, py: Python<'_>, condition: &Condition) -> Fallible<i64> {
        // SAFETY: the caller's promise.
        condition.evaluate(py, &unsafe { self.state_for_guard(py) }?)
    }

    #[inline]
    fn shared_field(&self, offset: usize) -> Option<NonNull<i64>> {
        self.memory.shared_field(offset)
    }
}

/// A thread's request borrows its lock and its condition, and a task's owns them.
pub(super) struct PyRequest<L, C> {
    lock: L,
    condition: C,
    /// The thread that made the call. A task has none: even its own thread tests for it as a favour.
    owner: Option<usize>,
    error: Cell<Option<Py<PyBaseException>>>,
}

impl<'a, S: Subject + ?Sized> PyRequest<&'a S, &'a Condition> {
    #[inline]
    pub(super) fn of_thread(lock: &'a S, condition: &'a Condition) -> Self {
        Self { lock, condition, owner: Some(this_thread()), error: Cell::new(None) }
    }
}

impl<L> PyRequest<L, Condition> {
    pub(super) fn of_task(lock: L, condition: Condition) -> Self {
        Self { lock, condition, owner: None, error: Cell::new(None) }
    }

    /// For the collector.
    pub(super) fn references(&self) -> [Option<&Py<PyAny>>; 2] {
        // SAFETY: only attached threads write it, and the collector has stopped the others.
        let error = unsafe { &*self.error.as_ptr() };
        [error.as_ref().map(Py::as_any), self.condition.function.as_ref()]
    }
}

impl<L: Deref<Target: Subject>, C: Borrow<Condition>> PyRequest<L, C> {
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
        // SAFETY: the caller's promise.
        unsafe { self.lock.evaluate(py, self.condition.borrow()) }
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
unsafe impl<L: Deref<Target: Subject>, C: Borrow<Condition>> Request for PyRequest<L, C> {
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
        self.lock.shared_field(self.condition.borrow().field?)
    }

    fn label(&self) -> usize {
        self.condition.borrow().function.as_ref().map_or(0, |function| function.as_ptr() as usize)
    }

    fn identity(&self) -> Identity {
        // SAFETY: the core asks on the owner's thread, while it is attached.
        let py = unsafe { Python::assume_attached() };
        let function = self.condition.borrow().function.as_ref();
        let [code, scope] = function.map_or([0, 0], |function| identity::of(function.bind(py)));
        [code, scope, std::ptr::from_ref(&*self.lock).addr()]
    }

    fn runtime(&self) -> Runtime {
        host::runtime()
    }
}
