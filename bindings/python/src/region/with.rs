//! The methods behind `with`, on a region and on an entry.

use std::ffi::CStr;

use pyo3::prelude::*;
use whenlock::raw::{Terms, Timeout};

use super::{Entry, Region};
use crate::cpython::with::Step;
use crate::cpython::{Fallible, Object, methods};
use crate::lock::{Condition, Target};
use crate::loops::Greenlet;

const WHEN: &CStr =
    c"when($self, guard=None, *, timeout=None, deadline=None, token=None, nested=False)\n--\n\n\
    For `with` or `async with`: enter when `guard(state)` is true, and give the state.\n\n\
    With no guard it waits for the region only.";
pub(crate) const ENTER: &CStr = c"__enter__($self, /)\n--\n\n";
pub(crate) const EXIT: &CStr = c"__exit__($self, kind, error, traceback, /)\n--\n\n";

pub(super) fn add_to_classes(py: Python<'_>) -> PyResult<()> {
    add_to_region(py)?;
    add_to_entry(py)
}

fn add_to_region(py: Python<'_>) -> PyResult<()> {
    let methods = methods::of_pyclass::<Region>(py);
    methods.add(c"when", WHEN, |_, call| {
        let [guard, timeout, deadline, token, nested] =
            call.optional(&[c"guard", c"timeout", c"deadline", c"token", c"nested"])?;
        let nested = nested.map_or(Ok(false), |nested| nested.extract())?;
        let region = as_region(&call.this)?;
        let (timeout, deadline) = (timeout.as_deref(), deadline.as_deref());
        Region::when(region, guard.as_deref(), timeout, deadline, token.as_deref(), nested)?
            .into_pyobject(call.py())
    })?;
    methods.add_step(Step::Enter, c"__enter__", ENTER, |region, this, block| {
        let (lock, terms) = (&region.lock, || Terms::within(Timeout::NEVER));
        match Greenlet::calling(this.py(), std::slice::from_ref(lock))? {
            None => lock.enter(this.py(), &Condition::ALWAYS, terms(), block),
            Some(greenlet) => {
                greenlet.enter(Target::One(lock, &Condition::ALWAYS), (terms(), None), block)
            }
        }
    })?;
    methods.add_step(Step::Exit, c"__exit__", EXIT, |region, this, block| {
        region.lock.exit(this.py(), block).map(|()| this.py().None().into_bound(this.py()))
    })
}

#[inline(always)]
pub(super) fn as_region(this: &Object<'_>) -> Fallible<Py<Region>> {
    Ok(this.cast::<Region>().map_err(PyErr::from)?.clone().unbind())
}

fn add_to_entry(py: Python<'_>) -> PyResult<()> {
    let methods = methods::of_class::<Entry>(py);
    methods.add_step(Step::Enter, c"__enter__", ENTER, |entry, this, block| {
        entry.enter(this.py(), block)
    })?;
    methods.add_step(Step::Exit, c"__exit__", EXIT, |entry, this, block| {
        entry.lock().exit(this.py(), block).map(|()| this.py().None().into_bound(this.py()))
    })
}
