//! Calls of `whenlock/_tasks.py`, which is imported on first use because it imports asyncio.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use crate::cpython::with::Block;
use crate::cpython::{Fallible, Object};
use crate::lock;

pub(crate) fn module(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._tasks").map(Bound::unbind))?.bind(py))
}

pub(crate) struct Asyncio;

impl lock::Caller for Asyncio {
    fn task<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        Ok(module(py)?.call_method0(intern!(py, "current"))?)
    }

    fn generators(&self, py: Python<'_>) -> Fallible<Vec<usize>> {
        Ok(module(py)?.call_method0(intern!(py, "running_generators"))?.extract()?)
    }
}

pub(super) fn enter<'py>(entry: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let (py, block) = (entry.py(), (block.manager, block.statement));
    Ok(module(py)?.call_method1(intern!(py, "enter"), (entry, block))?)
}

pub(super) fn leave<'py>(region: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let (py, block) = (region.py(), (block.manager, block.statement));
    Ok(module(py)?.call_method1(intern!(py, "leave"), (region, block))?)
}

pub(super) fn run<'py>(entry: &Object<'py>, body: &Object<'py>) -> Fallible<Object<'py>> {
    lock::callable(body, "body")?;
    Ok(module(entry.py())?.call_method1(intern!(entry.py(), "run"), (entry, body))?)
}

pub(super) fn wait<'py>(entry: &Object<'py>) -> Fallible<Object<'py>> {
    Ok(module(entry.py())?.call_method1(intern!(entry.py(), "wait"), (entry,))?)
}
