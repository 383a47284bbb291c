//! Calls into users' functions, and what can be told about those functions.

use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;

use super::{Fallible, Object};

pub(crate) static COROUTINE: Builtin = Builtin(AtomicUsize::new(0));
pub(crate) static FUNCTION: Builtin = Builtin(AtomicUsize::new(0));
pub(crate) static METHOD: Builtin = Builtin(AtomicUsize::new(0));

/// The address of a built-in type that the stable ABI does not export.
pub(crate) struct Builtin(AtomicUsize);

impl Builtin {
    #[inline]
    pub(crate) fn is_type_of(&self, object: &Object<'_>) -> bool {
        object.get_type_ptr().addr() == self.0.load(Relaxed)
    }
}

pub(super) fn init(py: Python<'_>) -> PyResult<()> {
    let types = py.import("types")?;
    for (builtin, name) in
        [(&COROUTINE, "CoroutineType"), (&FUNCTION, "FunctionType"), (&METHOD, "MethodType")]
    {
        builtin.0.store(types.getattr(name)?.as_ptr().addr(), Relaxed);
    }
    Ok(())
}

/// `function(argument)`. Under the stable ABI, PyO3's `call1` would make a tuple.
#[inline(always)]
pub(crate) fn call<'py>(function: &Object<'py>, argument: &Object<'py>) -> Fallible<Object<'py>> {
    let end = ptr::null_mut::<PyObject>();
    // SAFETY: the thread is attached, the list ends with NULL, and the result is a new reference.
    unsafe {
        let result = ffi::PyObject_CallFunctionObjArgs(function.as_ptr(), argument.as_ptr(), end);
        Ok(Bound::from_owned_ptr_or_err(function.py(), result)?)
    }
}

/// The object at `address`, or `None` for 0.
///
/// # Safety
///
/// Otherwise a live object is there.
pub(crate) unsafe fn object_at(py: Python<'_>, address: usize) -> Option<Object<'_>> {
    // SAFETY: the caller's promise.
    unsafe { Bound::from_borrowed_ptr_or_opt(py, address as *mut PyObject) }
}
