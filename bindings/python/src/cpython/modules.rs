//! What the program has imported, found without importing anything.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyString};

use super::results::Object;

/// `sys.modules`
static MODULES: PyOnceLock<Py<PyDict>> = PyOnceLock::new();

pub(super) fn init(py: Python<'_>) -> PyResult<()> {
    MODULES.import(py, "sys", "modules").map(drop)
}

/// The module of that name, which may still be running its own code.
pub(crate) fn imported<'py>(name: &Bound<'py, PyString>) -> PyResult<Option<Object<'py>>> {
    let Some(modules) = MODULES.get(name.py()) else { return Ok(None) };
    Ok(modules.bind(name.py()).get_item(name)?.filter(|module| !module.is_none()))
}

/// How many there are. It is a far cheaper sign of news than a look-up.
#[inline(always)]
pub(crate) fn count(py: Python<'_>) -> usize {
    MODULES.get(py).map_or(0, |modules| modules.bind(py).len())
}
