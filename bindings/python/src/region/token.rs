//! `CancelToken`.

use pyo3::prelude::*;

use super::Limits;
use crate::cpython::Object;
use crate::lock::fork;

/// Ends any number of waits, on any number of regions, from any thread.
///
/// Pass it to a call as `token=`. Once it is cancelled, such calls raise `Cancelled`, even if they
/// could enter. It is also cancelled when `parent` is, after `timeout` seconds, and at `deadline` on
/// the clock of `time.monotonic`.
#[pyclass(frozen, weakref, module = "whenlock")]
pub(crate) struct CancelToken {
    pub(super) token: whenlock::CancelToken,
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
        let end = Limits::new(timeout, deadline, None)?.terms().end();
        let token = whenlock::CancelToken::from_parts(
            parent.as_ref().map(|parent| &parent.get().token),
            end,
        );
        fork::TOKENS.add(token.raw());
        Ok(Self { token })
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

    fn __repr__(&self) -> String {
        format!("<whenlock.CancelToken: {}cancelled>", if self.cancelled() { "" } else { "not " })
    }
}

impl Drop for CancelToken {
    fn drop(&mut self) {
        fork::TOKENS.remove(self.token.raw());
    }
}
