//! `Entry`: a region, a condition and options, ready for a `with` statement.

use std::ffi::CStr;

use pyo3::prelude::*;
use pyo3::{ffi, intern};
use whenlock::raw::{Mode, Role, Terms};

use crate::arguments::{self, Limits, Object};
use crate::condition::{Attempt, Condition};
use crate::errors::{Fallible, Raised};
use crate::interpreter::Thread;
use crate::light::{self, Class, Contents};
use crate::methods::{self, Call, function};
use crate::region::Region;
use crate::{errors, tasks, ways, with};

const DOC: &CStr = c"A way into a region, made by `Region.when` and its relatives.

It does nothing until it is used in a `with` or `async with` statement, or by one of its methods.
It can be used any number of times, from any thread, and its timeout starts anew each time.";

pub(crate) struct Entry {
    pub(crate) region: Py<Region>,
    pub(crate) condition: Condition,
    pub(crate) limits: Limits,
    pub(crate) mode: Mode,
    pub(crate) only_if: bool,
}

impl Entry {
    #[inline]
    pub(crate) fn new(region: Py<Region>, condition: Condition, limits: Limits) -> Self {
        Self { region, condition, limits, mode: Mode::Write, only_if: false }
    }

    #[inline]
    pub(crate) fn terms(&self) -> Terms<'_> {
        Terms { mode: self.mode, only_if: self.only_if, ..self.limits.terms() }
    }

    #[inline(always)]
    fn enter(&self, py: Python<'_>, role: Role) -> Fallible<Py<PyAny>> {
        ways::enter(py, self.region.get(), &self.condition, role, self.terms())
    }

    pub(crate) fn run<'py>(&self, body: &Object<'py>) -> Fallible<Object<'py>> {
        arguments::callable(body, "body")?;
        let state = self.enter(body.py(), Role::Body)?;
        // SAFETY: this thread has just entered.
        unsafe { ways::run_and_leave(self.region.get(), body, state, self.mode) }
    }

    pub(crate) fn wait(&self, py: Python<'_>) -> Fallible<Py<PyAny>> {
        let region = self.region.get();
        if region.tasks.any_on_this_thread() {
            return Err(errors::blocking_on_loop().into());
        }
        region.raw.my_hold().ok_or_else(|| errors::not_held("wait() works"))?;
        let attempt = Attempt::new(region, &self.condition);
        // SAFETY: the attempt is on this region, which this thread holds.
        let wait = || unsafe { region.raw.wait_inside(&attempt, self.terms(), &Thread::new(py)) };
        let result = region.lender.as_ref().map_or_else(wait, |lender| lender.keeping_aside(wait));
        ways::conclude(py, region, attempt.finish(), result)
    }
}

pub(crate) fn run_async<'py>(entry: &Object<'py>, body: &Object<'py>) -> Fallible<Object<'py>> {
    arguments::callable(body, "body")?;
    tasks::call(intern!(entry.py(), "run"), [entry, body])
}

pub(crate) fn wait_async<'py>(entry: &Object<'py>) -> Fallible<Object<'py>> {
    tasks::call(intern!(entry.py(), "wait"), [entry])
}

// SAFETY: the class is its own, and these are all its references.
unsafe impl Contents for Entry {
    #[inline]
    fn class() -> &'static Class {
        static CLASS: Class = Class::new();
        &CLASS
    }

    #[inline]
    fn references(&self) -> impl IntoIterator<Item = Option<&Py<PyAny>>> {
        [Some(self.region.as_any()), self.condition.function(), self.limits.token().map(Py::as_any)]
    }
}

impl<'py> IntoPyObject<'py> for Entry {
    type Target = PyAny;
    type Output = Object<'py>;
    type Error = Raised;

    #[inline(always)]
    fn into_pyobject(self, py: Python<'py>) -> Fallible<Object<'py>> {
        light::wrap(py, self)
    }
}

/// Makes the class.
pub(crate) fn define(py: Python<'_>) -> PyResult<Object<'_>> {
    #[inline]
    fn this<'a>(call: &Call<'a, '_>) -> Fallible<&'a Entry> {
        // SAFETY: it is used only in the methods of this class.
        Ok(unsafe { light::value(call.this.as_ptr()) }.ok_or_else(light::spare_used)?)
    }

    let slots = [(ffi::Py_tp_doc, DOC.as_ptr().cast())];
    // SAFETY: the slot has a value of its kind.
    let class = unsafe { light::define::<Entry>(py, c"whenlock.Entry", 0, &slots)? };

    let (builtins, alias) = (py.import("builtins")?, py.import("types")?.getattr("GenericAlias")?);
    class.setattr("__class_getitem__", builtins.call_method1("classmethod", (alias,))?)?;
    let region = function!(|call| Ok(this(&call)?.region.bind(call.this.py()).clone().into_any()));
    methods::add(&class, c"region", c"The region that it leads into.", region)?;
    class.setattr("region", builtins.call_method1("property", (class.getattr("region")?,))?)?;

    let enter = function!(|call| {
        let (entry, py, []) = (this(&call)?, call.this.py(), call.exactly()?);
        Ok(entry.enter(py, Role::Entered)?.into_bound(py))
    });
    let exit = function!(|call| {
        let (entry, py, [_, _, _]) = (this(&call)?, call.this.py(), call.exactly()?);
        ways::exit(py, entry.region.get())
    });
    with::add(&class, enter, exit)?;

    let others = [
        (
            c"__aenter__",
            c"__aenter__($self, /)\n--\n\n",
            function!(|call| {
                let [] = call.exactly()?;
                tasks::call(intern!(call.this.py(), "enter"), [&call.this, &call.this])
            }),
        ),
        (
            c"__aexit__",
            c"__aexit__($self, kind, error, traceback, /)\n--\n\n",
            function!(|call| {
                let (entry, py, [kind, _, _]) = (this(&call)?, call.this.py(), call.exactly()?);
                tasks::call(intern!(py, "leave"), [entry.region.bind(py), &call.this, &kind])
            }),
        ),
        (
            c"run",
            c"run($self, body, /)\n--\n\nEnter, return `body(state)`, and leave, as `Region.run` does.",
            function!(|call| call.exactly().and_then(|[body]| this(&call)?.run(&body))),
        ),
        (
            c"wait",
            c"wait($self, /)\n--\n\nStep out until the condition holds, as `Region.wait` does.",
            function!(|call| {
                let (entry, py, []) = (this(&call)?, call.this.py(), call.exactly()?);
                Ok(entry.wait(py)?.into_bound(py))
            }),
        ),
        (
            c"run_async",
            c"run_async($self, body, /)\n--\n\n`run` for a task, as `Region.run_async` is.",
            function!(|call| call.exactly().and_then(|[body]| run_async(&call.this, &body))),
        ),
        (
            c"wait_async",
            c"wait_async($self, /)\n--\n\n`wait` for a task, as `Region.wait_async` is.",
            function!(|call| call.exactly().and_then(|[]| wait_async(&call.this))),
        ),
    ];
    for (name, doc, function) in others {
        methods::add(&class, name, doc, function)?;
    }
    Ok(class)
}
