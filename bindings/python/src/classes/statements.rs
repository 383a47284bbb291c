//! `with`, `async with`, `run` and `wait`, each written once for every kind of manager.
//!
//! A caller of an async method by hand may want a coroutine, to make a task of, and gets one from
//! `whenlock/_tasks.py`. That calls back here once it runs, since only then is its task known.

use std::slice;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;

use super::awaitables;
use super::entry::Entry;
use super::managers::{call_of, with_call};
use super::region::Region;
use super::several::Several;
use crate::callers::{self, Caller, Library, coroutines};
use crate::cpython::class::Contents;
use crate::cpython::methods::{self, Arguments};
use crate::cpython::with::{self, Block, Fit, Step};
use crate::cpython::{self, Fallible, Object, calls};
use crate::errors::{self, NotHeld};
use crate::guards;
use crate::lock::{self, Call, Entrant, Hold, Kind, Lock, Purpose, Shape};

pub(super) fn add_to_classes(py: Python<'_>) -> PyResult<()> {
    let (entry, several) = (Entry::class().object(py), &py.get_type::<Several>().into_any());
    [&py.get_type::<Region>(), entry, several].into_iter().try_for_each(add_statements)?;

    let doc = c"run($self, body, /)\n--\n\n\
        Enter, return `body(state)`, and leave, as `Region.run` does.";
    methods::add(entry, c"run", doc, run_method)?;
    let doc = c"run($self, body, /)\n--\n\n\
        Enter, return `body(*states)`, and leave. No exception can make this keep a region.";
    methods::add(several, c"run", doc, run_method)?;

    let doc = c"run_async($self, body, /)\n--\n\n`run` for a task, as `Region.run_async` is.";
    methods::add(entry, c"run_async", doc, run_async_method)?;
    let doc = c"run_async($self, body, /)\n--\n\n\
        `run` for a task. If the body returns an awaitable, that is awaited inside the regions.";
    methods::add(several, c"run_async", doc, run_async_method)?;

    let doc = c"wait($self, /)\n--\n\nStep out until the condition holds, as `Region.wait` does.";
    methods::add(entry, c"wait", doc, |given| {
        given.exactly().and_then(|[]| call_of(&given.this)?.wait(given.py()))
    })?;
    let doc = c"wait_async($self, /)\n--\n\n`wait` for a task, as `Region.wait_async` is.";
    methods::add(entry, c"wait_async", doc, |given| {
        given.exactly().and_then(|[]| wait_async(&given.this))
    })
}

fn add_statements(class: &Object<'_>) -> PyResult<()> {
    let names = (c"__enter__", c"__enter__($self, /)\n--\n\n");
    with::add_step(class, Step::Enter, names, |this, block| {
        with_call(
            this,
            #[inline(always)]
            |call| call.enter(this.py(), block),
        )
    })?;
    let names = (c"__exit__", c"__exit__($self, kind, error, traceback, /)\n--\n\n");
    with::add_step(class, Step::Exit, names, |this, block| {
        with_call(
            this,
            #[inline(always)]
            |call| call.exit(this.py(), block),
        )?;
        Ok(this.py().None().into_bound(this.py()))
    })?;

    let names = (c"__aenter__", c"__aenter__($self, /)\n--\n\n");
    with::add_step(class, Step::Enter, names, enter_async)?;
    let names = (c"__aexit__", c"__aexit__($self, kind, error, traceback, /)\n--\n\n");
    let step = Step::ExitKeeping(|py| Ok(Caller::task(py)?.map(|it| (it.object, it.library.0))));
    with::add_step(class, step, names, exit_async)
}

fn run_method<'py>(given: Arguments<'_, 'py>) -> Fallible<Object<'py>> {
    given.exactly().and_then(|[body]| run(call_of(&given.this)?, &body))
}

fn run_async_method<'py>(given: Arguments<'_, 'py>) -> Fallible<Object<'py>> {
    given.exactly().and_then(|[body]| run_async(&given.this, &body))
}

#[inline(always)]
pub(super) fn run<'py>(call: Call<'_>, body: &Object<'py>) -> Fallible<Object<'py>> {
    guards::callable(body, "body")?;
    call.run(body.py(), slice::from_ref(body)).map(|(_, value)| value)
}

pub(super) fn run_async<'py>(entry: &Object<'py>, body: &Object<'py>) -> Fallible<Object<'py>> {
    let (py, call) = (entry.py(), call_of(entry)?);
    guards::callable(body, "body")?;
    call.conditions[0].study_closure(py);
    let arguments = (entry, body, call.shape == Shape::All);
    Ok(coroutines(py)?.call_method1(intern!(py, "run"), arguments)?)
}

#[inline]
fn enter_async<'py>(manager: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let py = manager.py();
    if block.owner == 0 {
        return Ok(coroutines(py)?.call_method1(intern!(py, "enter"), (manager,))?);
    }
    let generators =
        if calls::is_in_async_generator(py)? { callers::running_generators(py)? } else { vec![] };
    let purpose = Purpose::Enter(Entrant::of_statement(block, generators));
    awaitables::wait(manager.clone(), Library(block.note), purpose)
}

#[inline]
fn exit_async<'py>(manager: &Object<'py>, block: Block) -> Fallible<Object<'py>> {
    let call = call_of(manager)?;
    let (py, library, mut rest) = (manager.py(), Library(block.note), Vec::new());
    let mut left = lock::last_first(py, call.locks, |lock| {
        let end = || lock.end_block(py, block, (block.owner, true), Fit::Statement);
        let has_ended = library.delivering(py, &lock.memory, end)?;
        rest.extend((!has_ended).then_some(lock));
        Ok(())
    });
    match call.shape {
        _ if rest.is_empty() => {}
        // A choice was inside only one of them.
        Shape::AnyRegion if rest.len() < call.locks.len() => {}
        Shape::AnyRegion => return Err(errors::not_held("a body can end").into()),
        _ if rest.len() == call.locks.len() => {
            return Ok(coroutines(py)?.call_method1(intern!(py, "leave"), (manager,))?);
        }
        // The block has left these by hand, and may have entered them again.
        _ => {
            let task = Caller::task(py)?;
            for lock in rest {
                left = cpython::finally(py, left, end_by_hand(lock, manager, task.as_ref()));
            }
        }
    }
    left.and_then(|()| awaitables::left(py))
}

/// There is no `task` when the collector closes a coroutine.
fn end_by_hand(lock: &Lock, manager: &Object<'_>, task: Option<&Caller<'_>>) -> Fallible<()> {
    let (py, by) = (manager.py(), (task.map_or(0, Caller::name), true));
    let end = || lock.end_block(py, Block::by_hand(manager), by, Fit::AnothersByHandOtherwise);
    let has_ended = task.map_or_else(end, |task| task.library.delivering(py, &lock.memory, end))?;
    has_ended.then_some(()).ok_or_else(|| errors::not_held("__aexit__ works").into())
}

/// What to await to enter through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_enter")]
pub(crate) fn enter_by_hand(manager: Object<'_>) -> Fallible<Object<'_>> {
    let task = Caller::task(manager.py())?.ok_or_else(|| {
        PyRuntimeError::new_err(
            "no running event loop: `async with` works only in a task of asyncio or trio",
        )
    })?;
    let entrant = Entrant::of(Kind::Task, &task.object, Block::by_hand(&manager))?;
    awaitables::wait(manager, task.library, Purpose::Enter(entrant))
}

/// Leaves through `manager` with no statement.
#[pyfunction]
#[pyo3(name = "_leave")]
pub(crate) fn exit_by_hand(manager: &Object<'_>) -> Fallible<()> {
    let (py, locks) = (manager.py(), call_of(manager)?.locks);
    let task = Caller::task(py)?;
    lock::last_first(py, locks, |lock| end_by_hand(lock, manager, task.as_ref()))
}

/// The hold of the task that called `wait_async`, since `wait_for` may run the coroutine in another.
#[pyclass(frozen, name = "_Hold", module = "whenlock._native")]
pub(crate) struct CallersHold(Option<Hold>);

pub(super) fn wait_async<'py>(entry: &Object<'py>) -> Fallible<Object<'py>> {
    let (py, call) = (entry.py(), call_of(entry)?);
    call.conditions[0].study_closure(py);
    let hold = Caller::task(py)?.map_or(Ok(None), |task| call.locks[0].tasks_hold(&task))?;
    Ok(coroutines(py)?.call_method1(intern!(py, "wait"), (entry, CallersHold(hold)))?)
}

/// What to await to wait from inside, with the running task's hold or else with the caller's.
#[pyfunction]
#[pyo3(name = "_wait")]
pub(crate) fn wait_inside<'py>(entry: Object<'py>, callers: &CallersHold) -> Fallible<Object<'py>> {
    if let Some(task) = Caller::task(entry.py())?
        && let Some(hold) = call_of(&entry)?.locks[0].tasks_hold(&task)?.or(callers.0)
    {
        return awaitables::wait(entry, task.library, Purpose::Resume(hold));
    }
    let why = "wait_async() works only inside the region: enter it with `async with` first";
    Err(NotHeld::new_err(why).into())
}
