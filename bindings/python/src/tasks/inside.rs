//! The steps of a task's wait from inside.

use pyo3::prelude::*;

use super::entering::Entering;
use crate::cpython::class::Contents;
use crate::cpython::{Fallible, Object};
use crate::lock::{Purpose, TaskHold};
use crate::loops::Wakeups;
use crate::loops::running::{self, Running};
use crate::region::Entry;

/// A task's hold. Each method takes an entry into the same region.
#[pyclass(frozen, name = "_Hold", module = "whenlock._native")]
pub(crate) struct Hold(TaskHold);

#[pymethods]
impl Hold {
    /// The hold with which the running task is inside, if it is.
    #[staticmethod]
    fn of_caller(entry: &Object<'_>) -> Fallible<Option<Self>> {
        let lock = Entry::class().value_in(entry)?.lock();
        Ok(lock.callers_hold(entry.py(), &Running)?.map(Self))
    }

    /// Whether the running task is trio's. Ask for its hold first.
    #[staticmethod]
    fn is_trio(py: Python<'_>) -> Fallible<bool> {
        running::is_trio(py)
    }

    /// `(state,)` if it need not step out.
    fn test<'py>(&self, entry: &Object<'py>) -> Fallible<Option<(Object<'py>,)>> {
        let (py, entry) = (entry.py(), Entry::class().value_in(entry)?);
        let state = entry.lock().test_inside(py, self.0, &entry.condition, entry.terms())?;
        Ok(state.map(|state| (state,)))
    }

    fn step_out(&self, entry: &Object<'_>) -> Fallible<()> {
        let (py, lock) = (entry.py(), Entry::class().value_in(entry)?.lock());
        Wakeups::leaving(py, lock, || lock.step_out(py, self.0))
    }

    /// Whether it has stepped out, and its block has not ended.
    fn is_out(&self, entry: &Object<'_>) -> PyResult<bool> {
        Ok(Entry::class().value_in(entry)?.lock().is_out(self.0))
    }

    /// What to await to come back when the entry's condition holds.
    fn resuming<'py>(&self, entry: Object<'py>) -> Fallible<Object<'py>> {
        Entering::new(entry, Purpose::Resume(self.0))
    }

    /// What to await to come back whatever the state. After an exception it can be awaited again.
    fn returning<'py>(&self, entry: Object<'py>) -> Fallible<Object<'py>> {
        Entering::new(entry, Purpose::Return(self.0))
    }
}
