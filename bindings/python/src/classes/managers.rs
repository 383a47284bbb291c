//! What can stand in a `with` statement: a region, an entry, or an entry into several regions.

use std::slice;

use pyo3::prelude::*;

use super::arguments::Limits;
use super::entry::Entry;
use super::region::Region;
use super::several::Several;
use crate::cpython::class::Contents;
use crate::cpython::{Fallible, Object};
use crate::guards::Condition;
use crate::lock::{Call, Shape};

/// Gives `work` what entering through `manager` asks for. `work` is compiled once for each class, and so
/// knows the shape of the call.
#[inline(always)]
pub(super) fn with_call<'a, R>(
    manager: &'a Object<'_>,
    work: impl FnOnce(Call<'a>) -> Fallible<R>,
) -> Fallible<R> {
    static PLAIN: (Limits, [Condition; 1]) = (Limits::NONE, [Condition::ALWAYS]);

    if let Some(entry) = Entry::class().find_in(manager) {
        return work(entry.call());
    }
    match manager.cast::<Region>() {
        Ok(region) => work(PLAIN.0.call(Shape::One, slice::from_ref(&region.get().lock), &PLAIN.1)),
        Err(_) => work(manager.cast::<Several>().map_err(PyErr::from)?.get().call()),
    }
}

#[inline(always)]
pub(super) fn call_of<'a>(manager: &'a Object<'_>) -> Fallible<Call<'a>> {
    with_call(manager, Ok)
}
