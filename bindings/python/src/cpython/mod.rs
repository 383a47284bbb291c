//! Every raw call of CPython, behind a safe front. It knows nothing of regions.
//!
//! Every function that it calls is in the stable ABI of Python 3.10.

pub(crate) mod awaitable;
pub(crate) mod calls;
pub(crate) mod capsule;
pub(crate) mod class;
pub(crate) mod methods;
pub(crate) mod modules;
mod release;
mod results;
pub(crate) mod shutdown;
pub(crate) mod threads;
pub(crate) mod with;

use pyo3::prelude::*;

pub(crate) use self::release::{Kept, release};
pub(crate) use self::results::{Fallible, Object, Raised, chain, finally};
pub(crate) use self::threads::lock;

/// Looks up on import what is needed later, when a lookup could run Python code at a bad moment.
pub(crate) fn init(py: Python<'_>) -> PyResult<()> {
    calls::init(py)?;
    modules::init(py)?;
    threads::init(py)?;
    with::init(py)
}

/// A number that names this interpreter in the same way in every copy of the module.
#[inline]
pub(crate) fn interpreter_id() -> usize {
    (&raw const pyo3::ffi::PyBaseObject_Type).addr()
}
