//! The methods of `CancelToken`.

use pyo3::prelude::*;
use pyo3::types::PyBool;
use whenlock::raw::RawRegion;

use super::arguments::{self, Limit, Limits};
use super::entry::Entry;
use super::region::Region;
use super::token::CancelToken;
use crate::callers::coroutines;
use crate::cpython::with::Block;
use crate::cpython::{Fallible, Object};
use crate::errors::{Cancelled, Timeout};
use crate::guards::Condition;
use crate::lock::Lock;

/// A wait on `token` alone is an entry that never gets in, so every kind of caller sleeps as it does
/// for a region.
fn never_enters(
    token: &Bound<'_, CancelToken>,
    timeout: Limit,
    deadline: Limit,
) -> Fallible<Entry> {
    let py = token.py();
    let limits = Limits::new(timeout, deadline, Some(token))?.nested(true);
    let (region, state) = (RawRegion::new(Default::default()), py.None().into_bound(py));
    let region = Py::new(py, Region { lock: Lock::new(region, state, None, None, false) })?;
    Ok(Entry::new(region, Condition::guard(Some(&py.get_type::<PyBool>()))?, limits))
}

#[pymethods]
impl CancelToken {
    #[new]
    #[pyo3(signature = (parent=None, *, timeout=None, deadline=None))]
    fn new(parent: Option<Py<Self>>, timeout: Limit, deadline: Limit) -> PyResult<Self> {
        let inherited = parent.as_ref().map_or(f64::INFINITY, |parent| parent.get().end);
        let monotonic_end = inherited.min(arguments::monotonic_end(timeout, deadline)?);
        let end = Limits::new(timeout, deadline, None)?.options().end();
        let token = whenlock::CancelToken::from_parts(
            parent.as_ref().map(|parent| &*parent.get().token),
            end,
        );
        Ok(Self { token: token.into(), end: monotonic_end })
    }

    /// Cancel this token and its descendants, for good.
    fn cancel(&self) {
        self.token.cancel();
    }

    /// Whether it has been cancelled, or its time is up.
    #[getter]
    fn cancelled(&self) -> bool {
        self.token.is_cancelled()
    }

    /// When it cancels itself, on the clock of `time.monotonic`, or None. A parent's deadline counts.
    #[getter]
    fn deadline(&self) -> Option<f64> {
        Some(self.end).filter(|&end| end < f64::INFINITY)
    }

    /// Sleep until it is cancelled, or for `timeout` seconds, or until `deadline`.
    ///
    /// Returns whether it has been cancelled, as `threading.Event.wait` does.
    #[pyo3(signature = (timeout=None, *, deadline=None))]
    fn wait(slf: &Bound<'_, Self>, timeout: Limit, deadline: Limit) -> PyResult<bool> {
        let (py, entry) = (slf.py(), never_enters(slf, timeout, deadline)?);
        let is_end =
            |it: &PyErr| it.is_instance_of::<Cancelled>(py) || it.is_instance_of::<Timeout>(py);
        match entry.call().enter(py, Block::by_hand(slf)).map_err(PyErr::from) {
            Err(error) if !is_end(&error) => Err(error),
            _ => Ok(slf.get().cancelled()),
        }
    }

    /// `wait` for a task.
    #[pyo3(signature = (timeout=None, *, deadline=None))]
    fn wait_async<'py>(
        slf: &Bound<'py, Self>,
        timeout: Limit,
        deadline: Limit,
    ) -> PyResult<Object<'py>> {
        let entry = never_enters(slf, timeout, deadline)?;
        coroutines(slf.py())?.call_method1("wait_for_token", (slf, entry))
    }

    fn __repr__(&self) -> String {
        format!("<whenlock.CancelToken: {}cancelled>", if self.cancelled() { "" } else { "not " })
    }
}
