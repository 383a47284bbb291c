//! `when_all`, and the `JointEntry` that it makes.

use std::collections::BTreeMap;
use std::ffi::CStr;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use whenlock::raw::MOST_REGIONS;

use super::parts::Parts;
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::with::Step;
use crate::cpython::{self, Fallible, Object, methods};
use crate::errors;
use crate::lock::{self, Condition, Target};
use crate::loops::{Greenlet, running};
use crate::region::with::{ENTER, EXIT};
use crate::region::{self, Limit, Limits, Region};

const DOC: &CStr = c"A way into several regions together, made by `when_all`.

It does nothing until it is used in a `with` or `async with` statement, or by one of its methods.
It can be used any number of times, from any thread, and its timeout starts anew each time.";

pub(crate) struct JointEntry {
    pub(crate) parts: Parts,
    pub(crate) guard: Condition,
}

/// What `when_all` in `whenlock/_several.py` does.
#[pyfunction]
#[pyo3(name = "_when_all")]
pub(crate) fn when_all<'py>(
    regions: &Object<'py>,
    guard: Option<&Object<'py>>,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> Fallible<Object<'py>> {
    let parts = Parts::new(
        "when_all",
        distinct(regions)?,
        Limits::new(timeout, deadline, token)?.nested(nested),
    )?;
    class::instance(regions.py(), JointEntry { parts, guard: Condition::guard(guard)? })
}

fn distinct(regions: &Object<'_>) -> PyResult<Vec<Py<Region>>> {
    if regions.is_instance_of::<Region>() {
        let why = "when_all() takes its regions in one list or tuple, as in `when_all([a, b])`";
        return Err(PyTypeError::new_err(why));
    }
    let regions = region::each_of(regions, ("when_all", MOST_REGIONS, "region"), |item| {
        item.cast::<Region>().map(|region| region.clone().unbind()).map_err(|_| {
            let class = errors::class_of(&item);
            PyTypeError::new_err(format!("each region of when_all() must be a Region, not {class}"))
        })
    })?;
    // Two objects can have adopted one native region.
    let mut seen = BTreeMap::new();
    for (index, region) in regions.iter().enumerate() {
        if let Some(first) = seen.insert(region.get().lock.memory().address(), index) {
            return Err(PyValueError::new_err(format!(
                "when_all() has the same region at index {first} and at index {index}: name each once"
            )));
        }
    }
    Ok(regions)
}

impl Contents for JointEntry {
    fn class() -> &'static Class<Self> {
        static CLASS: Class<JointEntry> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        self.parts.visit(visit);
        visit(self.guard.function.as_ref());
    }

    fn release(self, py: Python<'_>) {
        self.parts.release(py);
        self.guard.function.into_iter().for_each(|it| cpython::release(it.into_bound(py)));
    }
}

/// Makes the class, with all but the methods of `async with`.
pub(super) fn define(py: Python<'_>) -> PyResult<&Object<'_>> {
    JointEntry::class().define(py, c"whenlock.JointEntry", DOC)?;
    JointEntry::class().make_generic(py)?;
    let methods = methods::of_class::<JointEntry>(py);

    methods.add_getter(c"regions", c"The regions that it leads into.", |entry, call| {
        Ok(PyTuple::new(call.py(), &entry.parts.regions)?.into_any())
    })?;
    methods.add_step(
        Step::Enter,
        c"__enter__",
        ENTER,
        |JointEntry { parts, guard }, this, block| {
            let Parts { locks, limits, .. } = parts;
            match Greenlet::calling(this.py(), locks)? {
                None => locks.enter(this.py(), guard, limits.terms(), block),
                Some(greenlet) => greenlet.enter(Target::All(locks, guard), limits.bounds(), block),
            }
        },
    )?;
    methods.add_step(Step::Exit, c"__exit__", EXIT, |entry, this, block| {
        entry.parts.locks.exit(this.py(), block).map(|()| this.py().None().into_bound(this.py()))
    })?;

    let doc = c"run($self, body, /)\n--\n\n\
        Enter, return `body(*states)`, and leave. No exception can make this keep a region.";
    methods.add(c"run", doc, |JointEntry { parts, guard }, call| {
        let (Parts { locks, limits, .. }, [body]) = (parts, call.exactly()?);
        match Greenlet::calling(call.py(), locks)? {
            None => locks.run(guard, &body, limits.terms()),
            Some(greenlet) => greenlet.run(Target::All(locks, guard), limits.bounds(), &body),
        }
    })?;

    let doc = c"run_async($self, body, /)\n--\n\n\
        `run` for a task. If the body returns an awaitable, that is awaited inside the regions.";
    methods.add(c"run_async", doc, |_, call| {
        let (py, [body]) = (call.py(), call.exactly()?);
        lock::callable(&body, "body")?;
        Ok(running::coroutines(py)?.call_method1(intern!(py, "run_all"), (call.this, body))?)
    })?;
    Ok(JointEntry::class().object(py))
}
