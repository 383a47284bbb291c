//! The writable views that the bodies of a shared region get, each of which ends with its body.

use std::collections::BTreeMap;
use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use pyo3::{PyTraverseError, PyVisit, intern};
use whenlock::raw::this_thread;

use crate::cpython::{Fallible, Kept, Object, lock, methods};

pub(super) struct Views {
    whole: Kept,
    /// By thread, because another may come in while one has stepped out to wait. No Python code runs
    /// under the lock, so it is free at a fork.
    in_use: Mutex<BTreeMap<usize, Py<PyAny>>>,
}

impl Views {
    pub(super) fn new(whole: Object<'_>) -> Self {
        Self { whole: whole.into(), in_use: Mutex::default() }
    }

    /// A view that the caller has to [`release`].
    pub(super) fn fresh<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        copy(self.whole.bind(py))
    }

    /// The view of this thread's body.
    pub(super) fn of_this_body<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        if let Some(view) = lock(&self.in_use).get(&this_thread()) {
            return Ok(view.bind(py).clone());
        }
        let view = self.fresh(py)?;
        lock(&self.in_use).insert(this_thread(), view.clone().unbind());
        Ok(view)
    }

    /// Keeps this thread's view out of reach during `wait`, in which a signal handler may enter.
    pub(super) fn keeping_aside<R>(&self, wait: impl FnOnce() -> R) -> R {
        let view = lock(&self.in_use).remove(&this_thread());
        let result = wait();
        lock(&self.in_use).extend(view.map(|view| (this_thread(), view)));
        result
    }

    /// Call when the body that `thread` began ends.
    pub(super) fn end_body(&self, py: Python<'_>, thread: usize) {
        let view = lock(&self.in_use).remove(&thread);
        view.into_iter().for_each(|view| release(view.into_bound(py)));
    }

    pub(super) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&*self.whole)?;
        lock(&self.in_use).values().try_for_each(|view| visit.call(view))
    }
}

/// Another view of the same bytes, which can be released by itself.
pub(super) fn copy<'py>(view: &Object<'py>) -> Fallible<Object<'py>> {
    Ok(PyMemoryView::from(view)?.into_any())
}

/// It fails only if something, such as an array, has borrowed the view. That keeps the memory mapped.
pub(super) fn release(view: Object<'_>) {
    if let Err(error) = view.call_method0(intern!(view.py(), "release")) {
        methods::counted(view.py(), || drop(error));
    }
}
