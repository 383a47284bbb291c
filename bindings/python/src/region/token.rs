//! `CancelToken`.

use pyo3::prelude::*;

use super::{Limits, arguments};
use crate::cpython::{Fallible, Object};
use crate::lock::{self, fork};
use crate::loops::{Greenlet, running};

/// Ends any number of waits, on any number of regions, from any thread.
///
/// Pass it to a call as `token=`. Once it is cancelled, such calls raise `Cancelled`, even if they
/// could enter. It is also cancelled when `parent` is, after `timeout` seconds, and at `deadline` on
/// the clock of `time.monotonic`.
#[pyclass(frozen, weakref, module = "whenlock")]
pub(crate) struct CancelToken {
    pub(super) token: whenlock::CancelToken,
    /// Its deadline as Python's clock has it, which is infinite for none.
    end: f64,
}

#[pymethods]
impl CancelToken {
    #[new]
    #[pyo3(signature = (parent=None, *, timeout=None, deadline=None))]
    fn new(
        parent: Option<Py<Self>>,
        timeout: Option<&Object<'_>>,
        deadline: Option<&Object<'_>>,
    ) -> PyResult<Self> {
        let inherited = parent.as_ref().map_or(f64::INFINITY, |parent| parent.get().end);
        let monotonic_end = inherited.min(arguments::monotonic_end(timeout, deadline)?);
        let end = Limits::new(timeout, deadline, None)?.terms().end();
        let token = whenlock::CancelToken::from_parts(
            parent.as_ref().map(|parent| &parent.get().token),
            end,
        );
        fork::TOKENS.add(token.raw());
        Ok(Self { token, end: monotonic_end })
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
    fn wait<'py>(
        slf: &Bound<'py, Self>,
        timeout: Option<&Object<'py>>,
        deadline: Option<&Object<'py>>,
    ) -> Fallible<bool> {
        let end = Limits::new(timeout, deadline, None)?.terms().end();
        match Greenlet::calling(slf.py(), &[])? {
            None => lock::sleep_on(slf.py(), slf.get().token.raw(), end)?,
            Some(greenlet) => greenlet.sleep_on(slf, timeout, deadline)?,
        }
        Ok(slf.get().cancelled())
    }

    /// `wait` for a task.
    #[pyo3(signature = (timeout=None, *, deadline=None))]
    fn wait_async<'py>(
        slf: &Bound<'py, Self>,
        timeout: Option<&Object<'py>>,
        deadline: Option<&Object<'py>>,
    ) -> PyResult<Object<'py>> {
        Limits::new(timeout, deadline, None)?;
        running::coroutines(slf.py())?.call_method1("wait_for_token", (slf, timeout, deadline))
    }

    fn __repr__(&self) -> String {
        format!("<whenlock.CancelToken: {}cancelled>", if self.cancelled() { "" } else { "not " })
    }
}

impl Drop for CancelToken {
    fn drop(&mut self) {
        fork::TOKENS.remove(self.token.raw());
    }
}
