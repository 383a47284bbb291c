//! What can stand in a `with` statement: a region, an entry, or an entry into several regions.

use std::slice;

use pyo3::prelude::*;

use super::arguments::Limits;
use super::entry::Entry;
use super::region::Region;
use super::several::Several;
use crate::cpython::Object;
use crate::cpython::class::Contents;
use crate::guards::Condition;
use crate::lock::{Call, Shape};

pub(super) trait Manager: 'static {
    /// What entering through it asks for.
    fn call(&self) -> Call<'_>;
}

impl Manager for Region {
    #[inline(always)]
    fn call(&self) -> Call<'_> {
        static PLAIN: (Limits, Condition) = (Limits::NONE, Condition::ALWAYS);

        PLAIN.0.call(Shape::One, slice::from_ref(&self.lock), slice::from_ref(&PLAIN.1))
    }
}

impl Manager for Entry {
    #[inline(always)]
    fn call(&self) -> Call<'_> {
        self.call()
    }
}

impl Manager for Several {
    fn call(&self) -> Call<'_> {
        self.call()
    }
}

/// [`Manager::call`], for one whose class is not known.
#[inline(always)]
pub(super) fn call_of<'a>(manager: &'a Object<'_>) -> PyResult<Call<'a>> {
    if let Some(entry) = Entry::class().find_in(manager) {
        return Ok(entry.call());
    }
    match manager.cast::<Region>() {
        Ok(region) => Ok(region.get().call()),
        Err(_) => Ok(manager.cast::<Several>()?.get().call()),
    }
}
