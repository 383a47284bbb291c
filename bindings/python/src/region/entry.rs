//! `Entry`: a region, a condition and options, ready for a `with` statement.

use std::ffi::CStr;
use std::slice;
use std::sync::Arc;

use pyo3::prelude::*;
use whenlock::raw::{Mode, Terms};

use super::{Limits, Region};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::with::Block;
use crate::cpython::{self, Fallible, Object, Raised, methods};
use crate::lock::{Condition, Lock, Target};
use crate::loops::{Bounds, Greenlet, running};

const DOC: &CStr = c"A way into a region, made by `Region.when` and its relatives.

It does nothing until it is used in a `with` or `async with` statement, or by one of its methods.
It can be used any number of times, from any thread, and its timeout starts anew each time.";

pub(crate) struct Entry {
    pub(crate) region: Py<Region>,
    pub(crate) condition: Condition,
    pub(crate) limits: Limits,
    pub(super) mode: Mode,
    pub(super) only_if: bool,
}

impl Entry {
    #[inline]
    pub(super) fn new(region: Py<Region>, condition: Condition, limits: Limits) -> Self {
        Self { region, condition, limits, mode: Mode::Write, only_if: false }
    }

    #[inline]
    pub(crate) fn lock(&self) -> &Arc<Lock> {
        &self.region.get().lock
    }

    #[inline]
    pub(crate) fn terms(&self) -> Terms<'_> {
        Terms { mode: self.mode, only_if: self.only_if, ..self.limits.terms() }
    }

    /// Whether it is no more than a region and a condition.
    pub(crate) fn is_plain(&self) -> bool {
        self.mode == Mode::Write && !self.only_if && self.limits.are_none()
    }

    fn bounds(&self) -> Bounds<'_> {
        (self.terms(), self.limits.token())
    }

    #[inline(always)]
    pub(super) fn enter<'py>(&self, py: Python<'py>, block: Block) -> Fallible<Object<'py>> {
        match Greenlet::calling(py, slice::from_ref(self.lock()))? {
            None => self.lock().enter(py, &self.condition, self.terms(), block),
            Some(greenlet) => {
                greenlet.enter(Target::One(self.lock(), &self.condition), self.bounds(), block)
            }
        }
    }

    pub(super) fn run<'py>(&self, body: &Object<'py>) -> Fallible<Object<'py>> {
        match Greenlet::calling(body.py(), slice::from_ref(self.lock()))? {
            None => self.lock().run(&self.condition, body, self.terms()),
            Some(greenlet) => {
                greenlet.run(Target::One(self.lock(), &self.condition), self.bounds(), body)
            }
        }
    }

    pub(super) fn wait<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        match Greenlet::calling(py, slice::from_ref(self.lock()))? {
            None => self.lock().wait(py, &self.condition, self.terms()),
            Some(greenlet) => greenlet.wait(self.lock(), &self.condition, self.bounds()),
        }
    }
}

impl Contents for Entry {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Entry> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        [Some(self.region.as_any()), self.condition.function.as_ref(), self.limits.reference()]
            .into_iter()
            .for_each(visit);
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        self.region.drop_ref(py);
        self.limits.release(py);
        self.condition.function.into_iter().for_each(|it| cpython::release(it.into_bound(py)));
    }
}

impl<'py> IntoPyObject<'py> for Entry {
    type Target = PyAny;
    type Output = Object<'py>;
    type Error = Raised;

    #[inline(always)]
    fn into_pyobject(self, py: Python<'py>) -> Fallible<Object<'py>> {
        class::instance(py, self)
    }
}

/// Makes the class, with all but the methods of a context manager.
pub(super) fn define(py: Python<'_>) -> PyResult<&Object<'_>> {
    Entry::class().define(py, c"whenlock.Entry", DOC)?;
    let (class, methods) = (Entry::class().object(py), methods::of_class::<Entry>(py));

    Entry::class().make_generic(py)?;
    methods.add_getter(c"region", c"The region that it leads into.", |entry, call| {
        Ok(entry.region.bind(call.py()).clone().into_any())
    })?;

    let doc = c"run($self, body, /)\n--\n\n\
        Enter, return `body(state)`, and leave, as `Region.run` does.";
    methods.add(c"run", doc, |entry, call| call.exactly().and_then(|[body]| entry.run(&body)))?;

    let doc = c"wait($self, /)\n--\n\nStep out until the condition holds, as `Region.wait` does.";
    methods.add(c"wait", doc, |entry, call| call.exactly().and_then(|[]| entry.wait(call.py())))?;

    let doc = c"run_async($self, body, /)\n--\n\n`run` for a task, as `Region.run_async` is.";
    methods.add(c"run_async", doc, |entry, call| {
        call.exactly().and_then(|[body]| running::run(&call.this, &entry.condition, &body))
    })?;

    let doc = c"wait_async($self, /)\n--\n\n`wait` for a task, as `Region.wait_async` is.";
    methods.add(c"wait_async", doc, |entry, call| {
        call.exactly().and_then(|[]| running::wait(&call.this, &entry.condition))
    })?;
    Ok(class)
}
