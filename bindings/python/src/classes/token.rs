//! `CancelToken`. Its methods take limits, which refer to it, so they have a file of their own.

use pyo3::prelude::*;

use crate::lock::Token;

/// Ends any number of waits, on any number of regions, from any thread.
///
/// Pass it to a call as `token=`. Once it is cancelled, such calls raise `Cancelled`, even if they
/// could enter. It is also cancelled when `parent` is, after `timeout` seconds, and at `deadline` on
/// the clock of `time.monotonic`.
#[pyclass(frozen, weakref, module = "whenlock")]
pub(crate) struct CancelToken {
    pub(super) token: Token,
    /// Its deadline as Python's clock has it, which is infinite for none.
    pub(super) end: f64,
}
