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
pub(crate) mod shutdown;
pub(crate) mod threads;
pub(crate) mod with;

use pyo3::prelude::*;

pub(crate) use self::release::{Kept, release};

pub(crate) type Object<'py> = Bound<'py, PyAny>;

/// A boxed exception. A `PyErr` is so large that moving results costs a tenth of an entry.
pub(crate) struct Raised(Box<PyErr>);

pub(crate) type Fallible<T> = Result<T, Raised>;

impl From<PyErr> for Raised {
    #[cold]
    fn from(error: PyErr) -> Self {
        Self(Box::new(error))
    }
}

impl From<Raised> for PyErr {
    fn from(raised: Raised) -> Self {
        *raised.0
    }
}

/// The outcome of two steps, of which the second was taken as in a `finally` clause.
#[inline(always)]
pub(crate) fn finally<T>(py: Python<'_>, first: Fallible<T>, later: Fallible<()>) -> Fallible<T> {
    match (first, later) {
        (Err(first), Err(later)) => Err(chain(py, first, later)),
        (first, later) => later.and(first),
    }
}

/// `later`, as if it had been raised while `first` was being handled.
#[cold]
pub(crate) fn chain(py: Python<'_>, first: Raised, later: Raised) -> Raised {
    if !later.0.value(py).is(first.0.value(py)) {
        later.0.set_context(py, Some(*first.0));
    }
    later
}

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
