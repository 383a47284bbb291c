//! Objects that can be awaited, and are neither coroutines nor futures.

use std::ffi::{CStr, c_int};
use std::ptr;

use pyo3::exceptions::{PyRuntimeError, PyStopIteration};
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;

use super::class::{self, Contents};
use super::results::{Fallible, Object, Raised};
use super::{calls, methods};

pub(crate) enum Progress<'py> {
    /// It is suspended, and this goes to the event loop.
    Yields(Object<'py>),
    Returns(Object<'py>),
}

pub(crate) trait Awaitable: Contents {
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>>;

    /// `error` is thrown into the coroutine that awaits it. Unless it raises, it yields again.
    fn throw<'py>(&self, py: Python<'py>, error: PyErr) -> Fallible<Object<'py>>;

    /// That coroutine is closed.
    fn close(&self, py: Python<'_>) -> Fallible<()>;
}

/// Makes the class. Call it on import.
pub(crate) fn define<T: Awaitable>(py: Python<'_>, name: &'static CStr) -> PyResult<()> {
    let slots = [
        (ffi::Py_am_await, ffi::PyObject_SelfIter as _),
        (ffi::Py_tp_iter, ffi::PyObject_SelfIter as _),
        (ffi::Py_tp_iternext, next::<T> as _),
        (ffi::Py_am_send, send::<T> as _),
    ];
    // SAFETY: each slot has a function of its kind, written for this class.
    unsafe { T::class().define_with(py, name, 0, &slots) }?;
    methods::add(T::class().object(py), c"close", c"", |given| {
        T::class().value_in(&given.this)?.close(given.py())?;
        Ok(given.py().None().into_bound(given.py()))
    })?;
    methods::add(T::class().object(py), c"throw", c"", |given| {
        // The older form has the class, the exception and the traceback.
        let [error] = given.exactly().or_else(|_| {
            given.exactly().map(|[kind, error, _]| [if error.is_none() { kind } else { error }])
        })?;
        T::class().value_in(&given.this)?.throw(given.py(), PyErr::from_value(error.to_owned()))
    })
}

/// A `StopIteration`, which a guard may raise, would pass for a result. A generator treats it likewise.
#[cold]
fn disguise_stop(py: Python<'_>, error: Raised) -> Raised {
    if !error.0.is_instance_of::<PyStopIteration>(py) {
        return error;
    }
    let disguise = PyRuntimeError::new_err("coroutine raised StopIteration");
    disguise.set_cause(py, Some(error.into()));
    disguise.into()
}

/// # Safety
///
/// The thread is attached, `this` is of `T`'s class, and `result` is writable.
unsafe extern "C" fn send<T: Awaitable>(
    this: *mut PyObject,
    _sent: *mut PyObject,
    result: *mut *mut PyObject,
) -> c_int {
    const FAILED: c_int = -1;
    const RETURNED: c_int = 0;
    const YIELDED: c_int = 1;

    // SAFETY: the caller's promise.
    let (py, awaitable) = unsafe { (Python::assume_attached(), class::value::<T>(this)) };
    let mut outcome = FAILED;
    let value = methods::answer(py, || {
        let value;
        (outcome, value) = match awaitable.resume(py)? {
            Progress::Yields(value) => (YIELDED, value),
            Progress::Returns(value) => (RETURNED, value),
        };
        Ok(value)
    });
    // SAFETY: as above.
    unsafe { result.write(value) };
    outcome
}

unsafe extern "C" fn next<T: Awaitable>(this: *mut PyObject) -> *mut PyObject {
    // SAFETY: Python calls it on an attached thread, for an instance.
    let (py, awaitable) = unsafe { (Python::assume_attached(), class::value::<T>(this)) };
    let mut yielded = ptr::null_mut();
    let none = methods::answer(py, || {
        match awaitable.resume(py).map_err(|error| disguise_stop(py, error))? {
            Progress::Yields(value) => yielded = value.into_ptr(),
            // NULL with no exception set stands for a result of `None`.
            Progress::Returns(value) if value.is_none() => {}
            Progress::Returns(value) => {
                let stop = calls::call(&py.get_type::<PyStopIteration>(), &value)?;
                // SAFETY: it is an exception of that class.
                unsafe { ffi::PyErr_SetObject(ffi::PyExc_StopIteration, stop.as_ptr()) };
            }
        }
        Ok(py.None().into_bound(py))
    });
    // SAFETY: it is NULL or a new reference.
    unsafe { ffi::Py_XDECREF(none) };
    yielded
}
