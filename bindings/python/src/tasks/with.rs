//! The methods behind `async with`, on a region and on an entry.
//!
//! A statement awaits what they return at once, so it gets objects that are cheaper than coroutines.
//! A caller by hand may want a coroutine, to make a task of, and gets one.

use std::ffi::CStr;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;

use super::Wakeups;
use super::entering::Entering;
use crate::cpython::awaitable::{self, Awaitable, Progress};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::with::{Block, Step};
use crate::cpython::{Fallible, Object, calls, methods};
use crate::lock::{Caller, Entrant, Lock, Purpose, TaskName};
use crate::region::asyncio::{self, Asyncio};
use crate::region::{Entry, Region};

const ENTER: &CStr = c"__aenter__($self, /)\n--\n\n";
const EXIT: &CStr = c"__aexit__($self, kind, error, traceback, /)\n--\n\n";

pub(super) fn add_to_classes(py: Python<'_>) -> PyResult<()> {
    awaitable::define::<Left>(py, c"whenlock._native._Left")?;
    let exit_step = Step::ExitKeeping(asyncio::running_task);

    let methods = methods::of_pyclass::<Region>(py);
    methods.add_step(Step::Enter, c"__aenter__", ENTER, |_, this, block| {
        enter(Region::plain_entry(this)?, this, block)
    })?;
    methods.add_step(exit_step, c"__aexit__", EXIT, |region, this, block| {
        exit(&region.lock, this, this, block)
    })?;

    let methods = methods::of_class::<Entry>(py);
    methods.add_step(Step::Enter, c"__aenter__", ENTER, |_, this, block| {
        enter(this.clone(), this, block)
    })?;
    methods.add_step(exit_step, c"__aexit__", EXIT, |entry, this, block| {
        exit(entry.lock(), entry.region.bind(this.py()), this, block)
    })
}

#[inline]
fn enter<'py>(entry: Object<'py>, manager: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let py = entry.py();
    if block.owner == 0 {
        return Ok(asyncio::coroutines(py)?.call_method1(intern!(py, "enter"), (entry, manager))?);
    }
    let generators =
        if calls::is_in_async_generator(py)? { Asyncio.generators(py)? } else { vec![] };
    let entrant = Entrant { task: TaskName::of_statement(block), block, generators };
    Entering::new(entry, Purpose::Enter(entrant))
}

#[inline]
fn exit<'py>(
    lock: &Lock,
    region: &Object<'py>,
    manager: &Object<'py>,
    block: Block,
) -> Fallible<Object<'py>> {
    let py = region.py();
    if Wakeups::leaving(py, lock, || lock.exit_statement(py, block))? {
        return class::instance(py, Left);
    }
    Ok(asyncio::coroutines(py)?.call_method1(intern!(py, "leave"), (region, manager))?)
}

/// What to await to enter through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_enter")]
pub(crate) fn enter_by_hand<'py>(
    entry: Object<'py>,
    manager: &Object<'py>,
) -> Fallible<Object<'py>> {
    let task = asyncio::running_task(entry.py())?.ok_or_else(|| {
        PyRuntimeError::new_err("no running event loop: `async with` works only in an asyncio task")
    })?;
    let entrant =
        Entrant { task: TaskName::of(&task)?, block: Block::by_hand(manager), generators: vec![] };
    Entering::new(entry, Purpose::Enter(entrant))
}

/// Leaves through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_leave")]
pub(crate) fn exit_by_hand(region: &Region, manager: &Object<'_>) -> Fallible<()> {
    let (py, lock) = (manager.py(), &region.lock);
    // There is no task when the collector closes a coroutine.
    let task = asyncio::running_task(py)?.map_or(0, |task| task.as_ptr().addr());
    Wakeups::leaving(py, lock, || lock.exit_by_hand(py, Block::by_hand(manager), task))
}

/// What a statement awaits once it has left.
struct Left;

impl Contents for Left {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Left> = Class::new();
        &CLASS
    }

    fn visit(&self, _: &mut impl FnMut(Option<&Py<PyAny>>)) {}

    fn release(self, _: Python<'_>) {}
}

impl Awaitable for Left {
    #[inline]
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>> {
        Ok(Progress::Returns(py.None().into_bound(py)))
    }
}
