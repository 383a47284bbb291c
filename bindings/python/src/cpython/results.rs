//! What a call of Python gives: an object, or an exception.

use pyo3::prelude::*;

pub(crate) type Object<'py> = Bound<'py, PyAny>;

/// A boxed exception. A `PyErr` is so large that moving results costs a tenth of an entry.
pub(crate) struct Raised(pub(super) Box<PyErr>);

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
