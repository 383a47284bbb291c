//! Methods that Python calls without PyO3's wrappers, for the calls that make up a `with` statement.

use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{mem, ptr};

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{self, Py_ssize_t, PyObject};
use pyo3::panic::PanicException;
use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyType};

use super::results::{Fallible, Object, Raised};

/// Adds a method to `class`. `doc` may begin with a signature, in the form that `inspect` reads. `_body`
/// captures nothing, since C has no way to pass that.
pub(crate) fn add<F>(
    class: &Object<'_>,
    name: &'static CStr,
    doc: &'static CStr,
    _body: F,
) -> PyResult<()>
where
    F: for<'py> Fn(Arguments<'_, 'py>) -> Fallible<Object<'py>> + Copy + Sync + 'static,
{
    unsafe extern "C" fn function<F>(
        this: *mut PyObject,
        values: *const *mut PyObject,
        positional: Py_ssize_t,
        names: *mut PyObject,
    ) -> *mut PyObject
    where
        F: for<'py> Fn(Arguments<'_, 'py>) -> Fallible<Object<'py>> + Copy,
    {
        const { assert!(size_of::<F>() == 0, "a method cannot capture anything") };
        // SAFETY: Python calls it as a method. `add` was given an `F`, which has just one value.
        let (this, body) =
            unsafe { (Borrowed::from_ptr(Python::assume_attached(), this), mem::zeroed::<F>()) };
        answer(this.py(), || {
            body(Arguments { this, values, positional: positional as usize, names })
        })
    }

    let definition = Box::leak(Box::new(ffi::PyMethodDef {
        ml_name: name.as_ptr(),
        ml_meth: ffi::PyMethodDefPointer { PyCFunctionFastWithKeywords: function::<F> },
        ml_flags: ffi::METH_FASTCALL | ffi::METH_KEYWORDS,
        ml_doc: doc.as_ptr(),
    }));
    // SAFETY: the definition is never freed, and the result is a new reference.
    let method = unsafe {
        let method = ffi::PyDescr_NewMethod(class.cast::<PyType>()?.as_type_ptr(), definition);
        Bound::from_owned_ptr_or_err(class.py(), method)?
    };
    class.setattr(name.to_string_lossy(), method)
}

/// Runs a method's body, and gives its result or its exception to Python.
#[inline(always)]
pub(super) fn answer<'py>(
    py: Python<'py>,
    body: impl FnOnce() -> Fallible<Object<'py>>,
) -> *mut PyObject {
    let run = AssertUnwindSafe(|| body().map_or_else(|error| raise(py, error), Bound::into_ptr));
    catch_unwind(run).unwrap_or_else(|_| raise(py, PanicException::new_err("a bug in whenlock")))
}

#[cold]
fn raise(py: Python<'_>, error: impl Into<PyErr>) -> *mut PyObject {
    counted(py, || error.into().restore(py));
    ptr::null_mut()
}

/// In these methods PyO3 has not counted the thread as attached, and puts off dropping a `Py` or a
/// `PyErr` until it has. This counts it, and catches up. Raising an exception does so too.
#[cold]
pub(crate) fn counted<R>(_: Python<'_>, work: impl FnOnce() -> R) -> R {
    attached(|_| work())
}

/// `Python::attach`, which also works while the interpreter is finalizing.
pub(crate) fn attached<R>(work: impl for<'py> FnOnce(Python<'py>) -> R) -> R {
    // SAFETY: the interpreter has been initialized, since it has imported this module.
    unsafe { Python::attach_unchecked(work) }
}

/// A method's receiver, and its arguments as vectorcall has them.
pub(crate) struct Arguments<'a, 'py> {
    pub(crate) this: Borrowed<'a, 'py, PyAny>,
    values: *const *mut PyObject,
    positional: usize,
    /// Null, or a tuple with the names of the values after the positional ones.
    names: *mut PyObject,
}

impl<'a, 'py> Arguments<'a, 'py> {
    #[inline]
    pub(crate) fn py(&self) -> Python<'py> {
        self.this.py()
    }

    #[inline]
    fn value(&self, index: usize) -> Borrowed<'a, 'py, PyAny> {
        // SAFETY: callers stay below the number of values, which the Python caller keeps alive.
        unsafe { Borrowed::from_ptr(self.this.py(), *self.values.add(index)) }
    }

    /// The arguments of a method that takes exactly `N`, by position.
    #[inline]
    pub(crate) fn exactly<const N: usize>(&self) -> Fallible<[Borrowed<'a, 'py, PyAny>; N]> {
        if self.positional != N {
            return Err(wrong_count(N));
        }
        if !self.names.is_null() {
            self.find_keywords(&[], &mut [])?;
        }
        Ok(std::array::from_fn(|index| self.value(index)))
    }

    /// The arguments of a method whose parameters all default to `None`, and of which only the
    /// first can be given by position.
    #[inline]
    pub(crate) fn optional<const N: usize>(
        &self,
        parameters: &[&CStr; N],
    ) -> Fallible<[Option<Borrowed<'a, 'py, PyAny>>; N]> {
        let mut found = [None; N];
        match self.positional {
            0 => {}
            1 => found[0] = Some(self.value(0)),
            _ => return Err(refusal(format_args!("only {:?} can be positional", parameters[0]))),
        }
        if !self.names.is_null() {
            self.find_keywords(parameters, &mut found)?;
        }
        Ok(found.map(|value| value.filter(|value| !value.is_none())))
    }

    fn names(&self) -> Borrowed<'a, 'py, PyTuple> {
        // SAFETY: callers have seen that it is not null.
        unsafe { Borrowed::from_ptr(self.this.py(), self.names).cast_unchecked() }
    }

    #[inline(never)]
    fn find_keywords(
        &self,
        parameters: &[&CStr],
        found: &mut [Option<Borrowed<'a, 'py, PyAny>>],
    ) -> Fallible<()> {
        for (index, name) in self.names().iter_borrowed().enumerate() {
            // SAFETY: the names are strings.
            let is_named = |parameter: &&CStr| unsafe {
                ffi::PyUnicode_CompareWithASCIIString(name.as_ptr(), parameter.as_ptr()) == 0
            };
            let place = parameters.iter().position(is_named).map(|place| &mut found[place]);
            match place.map(|place| place.replace(self.value(self.positional + index))) {
                Some(None) => {}
                Some(_) => return Err(refusal(format_args!("multiple values for {:?}", *name))),
                None => return Err(refusal(format_args!("unexpected keyword {:?}", *name))),
            }
        }
        Ok(())
    }
}

#[cold]
fn refusal(why: std::fmt::Arguments<'_>) -> Raised {
    PyTypeError::new_err(why.to_string()).into()
}

#[cold]
pub(super) fn wrong_count(expected: usize) -> Raised {
    refusal(format_args!("expected {expected} positional argument(s)"))
}
