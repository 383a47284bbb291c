//! The methods behind `with` and `async with`, on a region and on an entry.

use std::ffi::CStr;

use pyo3::prelude::*;
use whenlock::raw::{Terms, Timeout};

use super::{Entry, Region, coroutines};
use crate::cpython::methods;
use crate::cpython::with::Block;
use crate::lock::Condition;

const WHEN: &CStr = c"when($self, guard=None, *, timeout=None, deadline=None, token=None)\n--\n\n\
    For `with` or `async with`: enter when `guard(state)` is true, and give the state.\n\n\
    With no guard it waits for the region only.";
const ENTER: &CStr = c"__enter__($self, /)\n--\n\n";
const EXIT: &CStr = c"__exit__($self, kind, error, traceback, /)\n--\n\n";
const ASYNC_ENTER: &CStr = c"__aenter__($self, /)\n--\n\n";
const ASYNC_EXIT: &CStr = c"__aexit__($self, kind, error, traceback, /)\n--\n\n";

pub(super) fn add_to_classes(py: Python<'_>) -> PyResult<()> {
    add_to_region(py)?;
    add_to_entry(py)
}

fn add_to_region(py: Python<'_>) -> PyResult<()> {
    let methods = methods::of_pyclass::<Region>(py);
    methods.add(c"when", WHEN, |_, call| {
        let [guard, timeout, deadline, token] =
            call.optional(&[c"guard", c"timeout", c"deadline", c"token"])?;
        let region = call.this.cast::<Region>().map_err(PyErr::from)?.to_owned().unbind();
        let (timeout, deadline) = (timeout.as_deref(), deadline.as_deref());
        Region::when(region, guard.as_deref(), timeout, deadline, token.as_deref())?
            .into_pyobject(call.py())
    })?;
    methods.add(c"__enter__", ENTER, |region, call| {
        let (block, []) = (Block::entering(&call.this), call.exactly()?);
        region.lock.enter(call.py(), &Condition::ALWAYS, Terms::within(Timeout::NEVER), block)
    })?;
    methods.add_exit(c"__exit__", EXIT, |region, this, block| {
        region.lock.exit(this.py(), block).map(|()| this.py().None().into_bound(this.py()))
    })?;
    methods.add(c"__aenter__", ASYNC_ENTER, |_, call| {
        let (block, []) = (Block::entering(&call.this), call.exactly()?);
        let region = call.this.cast::<Region>().map_err(PyErr::from)?.to_owned().unbind();
        let entry = Region::when(region, None, None, None, None)?;
        coroutines::enter(&entry.into_pyobject(call.py())?, block)
    })?;
    methods.add_exit(c"__aexit__", ASYNC_EXIT, |_, this, block| coroutines::leave(this, block))
}

fn add_to_entry(py: Python<'_>) -> PyResult<()> {
    let methods = methods::of_class::<Entry>(py);
    methods.add(c"__enter__", ENTER, |entry, call| {
        let (block, []) = (Block::entering(&call.this), call.exactly()?);
        entry.lock().enter(call.py(), &entry.condition, entry.terms(), block)
    })?;
    methods.add_exit(c"__exit__", EXIT, |entry, this, block| {
        entry.lock().exit(this.py(), block).map(|()| this.py().None().into_bound(this.py()))
    })?;
    methods.add(c"__aenter__", ASYNC_ENTER, |_, call| {
        let (block, []) = (Block::entering(&call.this), call.exactly()?);
        coroutines::enter(&call.this, block)
    })?;
    methods.add_exit(c"__aexit__", ASYNC_EXIT, |entry, this, block| {
        coroutines::leave(entry.region.bind(this.py()), block)
    })
}
