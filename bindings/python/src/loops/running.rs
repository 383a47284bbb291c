//! Which task is running, and the Python half of waiting. Its modules are imported on first use.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyDict;

use crate::cpython::{Fallible, Object, calls, modules};
use crate::lock::{self, Condition};

pub(crate) fn coroutines(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._tasks").map(Bound::unbind))?.bind(py))
}

pub(super) fn asyncio_half(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._asyncio").map(Bound::unbind))?.bind(py))
}

/// Call only once the program has imported trio.
pub(crate) fn trio_half(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._trio").map(Bound::unbind))?.bind(py))
}

/// Whether [`task`] has ever found one of trio's. Relaxed: a thread cares only about its own.
static HAS_SEEN_TRIO: AtomicBool = AtomicBool::new(false);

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
pub(super) fn asyncio_loop(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((event_loop, _)) = only_running(py) {
        return Ok(Some(event_loop));
    }
    let event_loop = GET.import(py, "asyncio", "_get_running_loop")?.call0()?;
    LAST_LOOP.set(event_loop.as_ptr().addr());
    Ok(Some(event_loop).filter(|it| !it.is_none()))
}

#[inline]
fn asyncio_task(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    static GET: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    if let Some((_, task)) = only_running(py) {
        return Ok(Some(task));
    }
    let Some(event_loop) = asyncio_loop(py)? else { return Ok(None) };
    let task = calls::call(GET.import(py, "asyncio", "current_task")?, &event_loop)?;
    Ok(Some(task).filter(|it| !it.is_none()))
}

#[cold]
fn trio_task(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    if modules::imported(intern!(py, "trio"))?.is_none() {
        return Ok(None);
    }
    let task = trio_half(py)?.call_method0(intern!(py, "running_task"))?;
    Ok(Some(task).filter(|it| !it.is_none()).inspect(|_| HAS_SEEN_TRIO.store(true, Relaxed)))
}

/// The running task of asyncio or trio. In trio's guest mode asyncio has a loop, but no task.
#[inline]
pub(crate) fn task(py: Python<'_>) -> Fallible<Option<Object<'_>>> {
    asyncio_task(py)?.map_or_else(|| trio_task(py), |task| Ok(Some(task)))
}

/// Whether the running task, which [`task`] has been asked for before, is trio's.
#[inline]
pub(crate) fn is_trio(py: Python<'_>) -> Fallible<bool> {
    Ok(HAS_SEEN_TRIO.load(Relaxed) && asyncio_task(py)?.is_none() && trio_task(py)?.is_some())
}

pub(crate) struct Running;

impl lock::Caller for Running {
    fn task<'py>(&self, py: Python<'py>) -> Fallible<Option<Object<'py>>> {
        task(py)
    }

    fn generators(&self, py: Python<'_>) -> Fallible<Vec<usize>> {
        Ok(coroutines(py)?.call_method0(intern!(py, "running_generators"))?.extract()?)
    }
}

pub(crate) fn run<'py>(
    entry: &Object<'py>,
    condition: &Condition,
    body: &Object<'py>,
) -> Fallible<Object<'py>> {
    lock::callable(body, "body")?;
    condition.study_closure(entry.py());
    Ok(coroutines(entry.py())?.call_method1(intern!(entry.py(), "run"), (entry, body))?)
}

pub(crate) fn wait<'py>(entry: &Object<'py>, condition: &Condition) -> Fallible<Object<'py>> {
    condition.study_closure(entry.py());
    Ok(coroutines(entry.py())?.call_method1(intern!(entry.py(), "wait"), (entry,))?)
}
