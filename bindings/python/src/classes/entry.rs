//! `Entry`: a region, a condition and options, ready for a `with` statement.

use std::ffi::CStr;
use std::slice;

use pyo3::prelude::*;
use whenlock::raw::{Mode, RawOptions};

use super::arguments::Limits;
use super::region::Region;
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::{self, Fallible, Object, Raised, methods};
use crate::guards::Condition;
use crate::lock::{Call, Shape};

const DOC: &CStr = c"A way into a region, made by `Region.when` and its relatives.

It does nothing until it is used in a `with` or `async with` statement, or by one of its methods.
It can be used any number of times, from any thread, and its timeout starts anew each time.";

pub(super) struct Entry {
    pub(super) region: Py<Region>,
    pub(super) condition: Condition,
    pub(super) limits: Limits,
    pub(super) mode: Mode,
}

impl Entry {
    #[inline]
    pub(super) fn new(region: Py<Region>, condition: Condition, limits: Limits) -> Self {
        Self { region, condition, limits, mode: Mode::Write }
    }

    #[inline(always)]
    pub(super) fn call(&self) -> Call<'_> {
        let locks = slice::from_ref(&self.region.get().lock);
        let call = self.limits.call(Shape::One, locks, slice::from_ref(&self.condition));
        Call {
            options: RawOptions {
                mode: self.mode,
                only_if: self.condition.only_if,
                ..call.options
            },
            ..call
        }
    }

    /// Whether it is no more than a region and a condition.
    pub(super) fn is_plain(&self) -> bool {
        self.mode == Mode::Write && self.limits.are_none()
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

/// Makes the class, without its ways in.
pub(super) fn define(py: Python<'_>) -> PyResult<&Object<'_>> {
    Entry::class().define(py, c"whenlock.Entry", DOC)?;
    let (class, builtins) = (Entry::class().object(py), py.import("builtins")?);
    // This lets an annotation give the class type arguments.
    let alias = py.import("types")?.getattr("GenericAlias")?;
    class.setattr("__class_getitem__", builtins.call_method1("classmethod", (alias,))?)?;

    methods::add(class, c"region", c"The region that it leads into.", |given| {
        Ok(Entry::class().value_in(&given.this)?.region.bind(given.py()).clone().into_any())
    })?;
    class.setattr("region", builtins.call_method1("property", (class.getattr("region")?,))?)?;
    Ok(class)
}
