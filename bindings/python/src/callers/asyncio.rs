//! Short ways to what `whenlock/_asyncio.py` would say, since calling that costs as much as an entry.

use std::cell::Cell;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyDict;

use crate::cpython::{Fallible, Object, calls, modules};

thread_local! {
    /// The address of the loop that was last seen running on this thread.
    pub(super) static LAST_LOOP: Cell<usize> = const { Cell::new(0) };
}

/// The running loop and task, where they are plain to see. Before Python 3.12, asking for the loop
/// makes a system call. But those versions list every running task by its loop, and if the only one
/// is on this thread's loop, it is the caller.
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
pub(super) fn running_loop(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((event_loop, _)) = only_running(py) {
        return Ok(Some(event_loop));
    }
    let event_loop = GET.import(py, "asyncio", "_get_running_loop")?.call0()?;
    LAST_LOOP.set(event_loop.as_ptr().addr());
    Ok(Some(event_loop).filter(|it| !it.is_none()))
}

#[inline]
pub(super) fn running_task(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((_, task)) = only_running(py) {
        return Ok(Some(task));
    }
    let Some(event_loop) = running_loop(py)? else { return Ok(None) };
    let task = calls::call(GET.import(py, "asyncio", "current_task")?, &event_loop)?;
    Ok(Some(task).filter(|it| !it.is_none()))
}

/// A nap that has no limit and no shield.
pub(super) fn plain_nap<'py>(event_loop: &Object<'py>) -> PyResult<Object<'py>> {
    let future = calls::call_method(event_loop, intern!(event_loop.py(), "create_future"), None)?;
    future.setattr(intern!(event_loop.py(), "_asyncio_future_blocking"), true).map(|()| future)
}

/// A future refuses a result if it was cancelled, or its time is up. Asking first would cost every wake-up
/// a call.
pub(super) fn ignore_if_done(py: Python<'_>, error: PyErr) -> PyResult<()> {
    match modules::imported(intern!(py, "asyncio"))? {
        Some(it) if error.is_instance(py, &it.getattr("InvalidStateError")?) => Ok(()),
        _ => Err(error),
    }
}
