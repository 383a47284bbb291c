//! What has to be asked of asyncio, and of `whenlock/_tasks.py`. Both are imported on first use.

use std::cell::Cell;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyDict;

use crate::cpython::{Fallible, Object, calls};
use crate::lock::{self, Condition};

pub(crate) fn coroutines(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._tasks").map(Bound::unbind))?.bind(py))
}

thread_local! {
    /// The address of the loop that was last seen running on this thread.
    static LAST_LOOP: Cell<usize> = const { Cell::new(0) };
}

/// The running loop and task, where they are plain to see. Before Python 3.12, asking for the loop
/// makes a system call, which costs as much as the rest of an entry. But those versions list every
/// running task by its loop, and if the only one is on this thread's loop, it is the caller.
#[inline]
fn only_running(py: Python<'_>) -> Option<(Object<'_>, Object<'_>)> {
    static TASKS: PyOnceLock<Option<Py<PyDict>>> = PyOnceLock::new();

    let last = Some(LAST_LOOP.get()).filter(|&last| last != 0)?;
    let find = || {
        let module = py.import("asyncio.tasks").ok().filter(|_| py.version_info() < (3, 12))?;
        Some(module.getattr("_current_tasks").ok()?.cast_into().ok()?.unbind())
    };
    let mut tasks = TASKS.get_or_init(py, find).as_ref()?.bind(py).iter();
    let only = if tasks.len() == 1 { tasks.next() } else { None };
    only.filter(|(event_loop, _)| event_loop.as_ptr().addr() == last)
}

#[inline]
pub(crate) fn running_loop(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((event_loop, _)) = only_running(py) {
        return Ok(Some(event_loop));
    }
    let event_loop = GET.import(py, "asyncio", "_get_running_loop")?.call0()?;
    LAST_LOOP.set(event_loop.as_ptr().addr());
    Ok(Some(event_loop).filter(|it| !it.is_none()))
}

#[inline]
pub(crate) fn running_task(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((_, task)) = only_running(py) {
        return Ok(Some(task));
    }
    let Some(event_loop) = running_loop(py)? else { return Ok(None) };
    let task = calls::call(GET.import(py, "asyncio", "current_task")?, &event_loop)?;
    Ok(Some(task).filter(|it| !it.is_none()))
}

pub(crate) struct Asyncio;

impl lock::Caller for Asyncio {
    fn task<'py>(&self, py: Python<'py>) -> Fallible<Option<Object<'py>>> {
        running_task(py)
    }

    fn generators(&self, py: Python<'_>) -> Fallible<Vec<usize>> {
        Ok(coroutines(py)?.call_method0(intern!(py, "running_generators"))?.extract()?)
    }
}

pub(super) fn run<'py>(
    entry: &Object<'py>,
    condition: &Condition,
    body: &Object<'py>,
) -> Fallible<Object<'py>> {
    lock::callable(body, "body")?;
    condition.study_closure(entry.py());
    Ok(coroutines(entry.py())?.call_method1(intern!(entry.py(), "run"), (entry, body))?)
}

pub(super) fn wait<'py>(entry: &Object<'py>, condition: &Condition) -> Fallible<Object<'py>> {
    condition.study_closure(entry.py());
    Ok(coroutines(entry.py())?.call_method1(intern!(entry.py(), "wait"), (entry,))?)
}
