//! `async with`, and the steps of the coroutines in `whenlock/_tasks.py`.

mod entering;
mod inside;
mod with;

use pyo3::prelude::*;

pub(crate) use self::inside::Hold;
pub(crate) use self::with::{enter_by_hand, exit_by_hand};
use crate::cpython::awaitable;

/// Call once the classes of `region` and `several` exist.
pub(crate) fn init(py: Python<'_>) -> PyResult<()> {
    awaitable::define::<entering::Entering>(py, c"whenlock._native._Entering")?;
    with::add_to_classes(py)
}
