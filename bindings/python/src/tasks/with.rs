//! The methods behind `async with`, on a region and on every kind of entry.
//!
//! A statement awaits what they return at once, so it gets objects that are cheaper than coroutines.
//! A caller by hand may want a coroutine, to make a task of, and gets one.

use std::ffi::CStr;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;

use super::entering::Entering;
use crate::cpython::awaitable::{self, Awaitable, Progress};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::with::{Block, Step};
use crate::cpython::{self, Fallible, Object, calls, methods};
use crate::errors;
use crate::lock::{Caller, Entrant, Lock, TaskName};
use crate::loops::Wakeups;
use crate::loops::running::{self, Running};
use crate::region::{Entry, Region};
use crate::several::{Choice, JointEntry};

const ENTER: &CStr = c"__aenter__($self, /)\n--\n\n";
const EXIT: &CStr = c"__aexit__($self, kind, error, traceback, /)\n--\n\n";

pub(super) fn add_to_classes(py: Python<'_>) -> PyResult<()> {
    awaitable::define::<Left>(py, c"whenlock._native._Left")?;
    let exit_step = Step::ExitKeeping(running::task);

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
    })?;

    let methods = methods::of_class::<JointEntry>(py);
    methods.add_step(Step::Enter, c"__aenter__", ENTER, |_, this, block| {
        enter(this.clone(), this, block)
    })?;
    methods.add_step(exit_step, c"__aexit__", EXIT, exit_all)?;

    let methods = methods::of_class::<Choice>(py);
    methods.add_step(Step::Enter, c"__aenter__", ENTER, |_, this, block| {
        enter(this.clone(), this, block)
    })?;
    methods.add_step(exit_step, c"__aexit__", EXIT, exit_chosen)
}

#[inline]
fn enter<'py>(entry: Object<'py>, manager: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let py = entry.py();
    if block.owner == 0 {
        return Ok(running::coroutines(py)?.call_method1(intern!(py, "enter"), (entry, manager))?);
    }
    let generators =
        if calls::is_in_async_generator(py)? { Running.generators(py)? } else { vec![] };
    let entrant = Entrant { task: TaskName::of_statement(block), block, generators };
    Entering::for_block(entry, entrant)
}

#[inline]
fn exit<'py>(
    lock: &Lock,
    region: &Object<'py>,
    manager: &Object<'py>,
    block: Block,
) -> Fallible<Object<'py>> {
    let py = region.py();
    if end_statement(py, lock, block)? {
        class::instance(py, Left)
    } else {
        leave_later(region, manager)
    }
}

fn exit_all<'py>(entry: &JointEntry, this: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let (py, locks, mut rest) = (this.py(), &entry.parts.locks, Vec::new());
    let left = cpython::despite_errors(py, locks.iter().rev(), |lock| {
        end_statement(py, lock, block).map(|has_ended| rest.extend((!has_ended).then_some(lock)))
    });
    if rest.len() == locks.len() {
        return leave_later(this, this);
    }
    // The block has left these by hand, and may have entered them again.
    let rest = cpython::despite_errors(py, rest, |lock| end_by_hand(lock, this));
    cpython::finally(py, left, rest).and_then(|()| class::instance(py, Left))
}

fn exit_chosen<'py>(choice: &Choice, this: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let py = this.py();
    match choice.parts.locks.iter().find(|lock| lock.is_in_statement(block)) {
        Some(lock) => end_statement(py, lock, block).and_then(|_| class::instance(py, Left)),
        None => Err(errors::not_held("a body can end").into()),
    }
}

/// It says `false` if no such statement is inside.
#[inline]
fn end_statement(py: Python<'_>, lock: &Lock, block: Block) -> Fallible<bool> {
    Wakeups::leaving(py, lock, || lock.exit_statement(py, block))
}

fn end_by_hand(lock: &Lock, manager: &Object<'_>) -> Fallible<()> {
    let py = manager.py();
    // There is no task when the collector closes a coroutine.
    let task = running::task(py)?.map_or(0, |task| task.as_ptr().addr());
    Wakeups::leaving(py, lock, || lock.exit_by_hand(py, Block::by_hand(manager), task))
}

/// A coroutine that calls [`exit_by_hand`].
fn leave_later<'py>(held: &Object<'py>, manager: &Object<'py>) -> Fallible<Object<'py>> {
    let py = held.py();
    Ok(running::coroutines(py)?.call_method1(intern!(py, "leave"), (held, manager))?)
}

/// What to await to enter through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_enter")]
pub(crate) fn enter_by_hand<'py>(
    entry: Object<'py>,
    manager: &Object<'py>,
) -> Fallible<Object<'py>> {
    let task = running::task(entry.py())?.ok_or_else(|| {
        PyRuntimeError::new_err(
            "no running event loop: `async with` works only in a task of asyncio or trio",
        )
    })?;
    let entrant =
        Entrant { task: TaskName::of(&task)?, block: Block::by_hand(manager), generators: vec![] };
    Entering::for_block(entry, entrant)
}

/// Leaves a region, or those of a joint entry, through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_leave")]
pub(crate) fn exit_by_hand(held: &Object<'_>, manager: &Object<'_>) -> Fallible<()> {
    if let Ok(region) = held.cast::<Region>() {
        return end_by_hand(&region.get().lock, manager);
    }
    let locks = JointEntry::class().value_in(held)?.parts.locks.iter().rev();
    cpython::despite_errors(held.py(), locks, |lock| end_by_hand(lock, manager))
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
