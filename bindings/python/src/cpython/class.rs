//! Classes whose instances are made and dropped on every entry.
//!
//! Making and dropping a `#[pyclass]` instance costs more than entering a region does. These classes
//! have no constructor, no subclasses and no borrow flag, and their value never changes.

use std::ffi::{CStr, c_int, c_ulong, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use super::results::{Fallible, Object};

/// How many dead instances a class keeps for reuse. The GIL protects them.
const SPARES: usize = if cfg!(Py_GIL_DISABLED) { 0 } else { 8 };

/// The value in an instance.
pub(crate) trait Contents: Sized + Send + Sync + 'static {
    fn class() -> &'static Class<Self>;

    /// Shows the collector every reference that it owns.
    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>));

    /// Drops them. A plain `drop` would be put off: see [`counted`](super::methods::counted).
    fn release(self, py: Python<'_>);
}

#[repr(C)]
struct Layout<T> {
    header: PyObject,
    value: T,
}

/// Where the value starts in an instance.
pub(super) const fn value_offset<T>() -> usize {
    std::mem::offset_of!(Layout<T>, value)
}

/// The class whose instances hold a `T`.
pub(crate) struct Class<T> {
    object: PyOnceLock<Py<PyAny>>,
    /// The memory of dead instances, as Python keeps it for tuples and lists.
    spares: [AtomicPtr<PyObject>; SPARES],
    spare_count: AtomicUsize,
    contents: PhantomData<T>,
}

impl<T: Contents> Class<T> {
    pub(crate) const fn new() -> Self {
        Self {
            object: PyOnceLock::new(),
            spares: [const { AtomicPtr::new(ptr::null_mut()) }; SPARES],
            spare_count: AtomicUsize::new(0),
            contents: PhantomData,
        }
    }

    #[inline]
    fn take_spare(&self) -> Option<*mut PyObject> {
        let last = self.spare_count.load(Relaxed).checked_sub(1)?;
        self.spare_count.store(last, Relaxed);
        Some(self.spares.get(last)?.load(Relaxed))
    }

    #[inline]
    fn keep_spare(&self, object: *mut PyObject) -> Option<()> {
        let count = self.spare_count.load(Relaxed);
        self.spares.get(count)?.store(object, Relaxed);
        self.spare_count.store(count + 1, Relaxed);
        Some(())
    }

    /// Makes the class. Call it on import.
    pub(crate) fn define(&self, py: Python<'_>, name: &'static CStr, doc: &CStr) -> PyResult<()> {
        // SAFETY: this slot takes a string, and copies it.
        unsafe { self.define_with(py, name, 0, &[(ffi::Py_tp_doc, doc.as_ptr().cast())]) }
    }

    /// # Safety
    ///
    /// The flags suit `T`, and each slot has a value of its own kind that does.
    pub(super) unsafe fn define_with(
        &self,
        py: Python<'_>,
        name: &'static CStr,
        flags: c_ulong,
        slots: &[(c_int, *const c_void)],
    ) -> PyResult<()> {
        let ours = [
            (ffi::Py_tp_dealloc, dealloc::<T> as *const c_void),
            (ffi::Py_tp_traverse, traverse::<T> as _),
            (0, ptr::null()),
        ];
        let mut slots: Vec<_> = (slots.iter().chain(&ours))
            .map(|&(slot, value)| ffi::PyType_Slot { slot, pfunc: value.cast_mut() })
            .collect();
        let mut spec = ffi::PyType_Spec {
            name: name.as_ptr(),
            basicsize: size_of::<Layout<T>>() as _,
            itemsize: 0,
            flags: (flags | ffi::Py_TPFLAGS_HAVE_GC | ffi::Py_TPFLAGS_DISALLOW_INSTANTIATION) as _,
            slots: slots.as_mut_ptr(),
        };
        // SAFETY: the caller's promise, and the slots end with a zero.
        let mut make =
            || unsafe { Bound::from_owned_ptr_or_err(py, ffi::PyType_FromSpec(&mut spec)) };
        self.object.get_or_try_init(py, || make().map(Bound::unbind)).map(drop)
    }

    #[inline]
    pub(crate) fn object<'a, 'py>(&'a self, py: Python<'py>) -> &'a Object<'py> {
        self.object.get(py).expect("defined on import").bind(py)
    }

    /// The value in `object`, if it is of this class.
    #[inline]
    pub(crate) fn find_in<'a>(&self, object: &'a Object<'_>) -> Option<&'a T> {
        let is_instance = object.get_type().is(self.object(object.py()));
        // SAFETY: it is of this class, and borrowed for as long as the result.
        is_instance.then(|| unsafe { value(object.as_ptr()) })
    }

    /// The value in `object`, or a `TypeError` if it is of another class.
    pub(crate) fn value_in<'a>(&self, object: &'a Object<'_>) -> PyResult<&'a T> {
        self.find_in(object).ok_or_else(|| {
            PyTypeError::new_err(format!("expected an instance of {}", self.object(object.py())))
        })
    }
}

/// A new object that holds `value`.
#[inline(always)]
pub(crate) fn instance<T: Contents>(py: Python<'_>, value: T) -> Fallible<Object<'_>> {
    // SAFETY: the class has this layout. The collector sees the object only once it has its value.
    unsafe {
        let class = T::class().object(py).as_ptr().cast();
        let object: *mut Layout<T> = match T::class().take_spare() {
            Some(spare) => ffi::PyObject_Init(spare, class).cast(),
            None => ffi::PyObject_GC_New(class),
        };
        if object.is_null() {
            return Err(PyErr::fetch(py).into());
        }
        (&raw mut (*object).value).write(value);
        ffi::PyObject_GC_Track(object.cast());
        Ok(Bound::from_owned_ptr(py, object.cast()))
    }
}

/// # Safety
///
/// `object` is of `T`'s class, and the caller has a reference to it for `'a`.
#[inline]
pub(super) unsafe fn value<'a, T>(object: *mut PyObject) -> &'a T {
    // SAFETY: the caller's promise.
    unsafe { &(*object.cast::<Layout<T>>()).value }
}

unsafe extern "C" fn dealloc<T: Contents>(object: *mut PyObject) {
    // SAFETY: Python calls this on an attached thread, for an instance that nothing refers to.
    let (py, value) = unsafe {
        ffi::PyObject_GC_UnTrack(object.cast());
        let (class, value) = (ffi::Py_TYPE(object), ptr::read(value::<T>(object)));
        if T::class().keep_spare(object).is_none() {
            ffi::PyObject_GC_Del(object.cast());
        }
        ffi::Py_DECREF(class.cast());
        (Python::assume_attached(), value)
    };
    value.release(py);
}

unsafe extern "C" fn traverse<T: Contents>(
    object: *mut PyObject,
    visit: ffi::visitproc,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the collector calls this for a live instance, and `visit` takes any object.
    unsafe {
        let mut stop = visit(ffi::Py_TYPE(object).cast(), argument);
        value::<T>(object).visit(&mut |reference| {
            if let (0, Some(reference)) = (stop, reference) {
                stop = visit(reference.as_ptr(), argument);
            }
        });
        stop
    }
}
