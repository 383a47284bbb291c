//! Calls into users' functions, and what can be told about those functions.

use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::ffi::{self, PyObject};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyString;

use super::results::{Fallible, Object};

const CO_COROUTINE: i64 = 0x80;
const CO_ASYNC_GENERATOR: i64 = 0x200;

pub(crate) static COROUTINE: Builtin = Builtin(AtomicUsize::new(0));
pub(crate) static FUNCTION: Builtin = Builtin(AtomicUsize::new(0));
pub(crate) static METHOD: Builtin = Builtin(AtomicUsize::new(0));
static PARTIAL: Builtin = Builtin(AtomicUsize::new(0));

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
    PARTIAL.0.store(py.import("functools")?.getattr("partial")?.as_ptr().addr(), Relaxed);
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

/// `object.name()` or `object.name(argument)`, likewise.
#[inline]
pub(crate) fn call_method<'py>(
    object: &Object<'py>,
    name: &Bound<'py, PyString>,
    argument: Option<&Object<'py>>,
) -> PyResult<Object<'py>> {
    let end = ptr::null_mut::<PyObject>();
    let argument = argument.map_or(end, Bound::as_ptr);
    // SAFETY: as in `call`.
    unsafe {
        let result = ffi::PyObject_CallMethodObjArgs(object.as_ptr(), name.as_ptr(), argument, end);
        Bound::from_owned_ptr_or_err(object.py(), result)
    }
}

/// Whether the running Python function is an async generator.
#[inline]
pub(crate) fn is_in_async_generator(py: Python<'_>) -> Fallible<bool> {
    // SAFETY: the thread is attached. The frame is borrowed or NULL, and its code is a new reference.
    let code = unsafe {
        let frame = ffi::PyEval_GetFrame();
        if frame.is_null() {
            return Ok(false);
        }
        Bound::from_owned_ptr(py, ffi::PyFrame_GetCode(frame).cast())
    };
    Ok(code.getattr(intern!(py, "co_flags"))?.extract::<i64>()? & CO_ASYNC_GENERATOR != 0)
}

/// Whether `function` is an `async def`, or a method or a `partial` of one. Unlike `inspect`, this runs no
/// Python code, in which a signal handler could raise.
pub(crate) fn is_async(function: &Object<'_>) -> PyResult<bool> {
    let py = function.py();
    if FUNCTION.is_type_of(function) {
        let flags = function.getattr(intern!(py, "__code__"))?.getattr(intern!(py, "co_flags"))?;
        Ok(flags.extract::<i64>()? & (CO_COROUTINE | CO_ASYNC_GENERATOR) != 0)
    } else if METHOD.is_type_of(function) {
        is_async(&function.getattr(intern!(py, "__func__"))?)
    } else {
        Ok(PARTIAL.is_type_of(function) && is_async(&function.getattr(intern!(py, "func"))?)?)
    }
}

/// Runs `work` with no exception set, as a finalizer has to, and then sets any that was.
pub(crate) fn apart_from_exception(_: Python<'_>, work: impl FnOnce()) {
    let [mut kind, mut value, mut traceback] = [ptr::null_mut(); 3];
    // SAFETY: the thread is attached, and the second call takes the references that the first gave.
    unsafe {
        ffi::PyErr_Fetch(&mut kind, &mut value, &mut traceback);
        work();
        ffi::PyErr_Restore(kind, value, traceback);
    }
}

/// Whether one reference is all that there is to `object`.
pub(crate) fn has_one_owner(object: Borrowed<'_, '_, PyAny>) -> bool {
    // SAFETY: the object is alive.
    unsafe { ffi::Py_REFCNT(object.as_ptr()) == 1 }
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
