//! Capsules that keep the owner of their pointer alive.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use super::release::release;
use super::results::Object;

/// A capsule of `pointer`, with a reference to `owner`.
pub(crate) fn owned_by<'py>(
    owner: Object<'py>,
    pointer: NonNull<c_void>,
    name: &'static CStr,
) -> PyResult<Bound<'py, PyCapsule>> {
    unsafe extern "C" fn release_owner(capsule: *mut ffi::PyObject) {
        // SAFETY: a destructor runs attached. The context is NULL, or the reference stored below.
        let owner = unsafe {
            let context = ffi::PyCapsule_GetContext(capsule);
            Bound::from_owned_ptr_or_opt(Python::assume_attached(), context.cast())
        };
        owner.into_iter().for_each(release);
    }

    // SAFETY: nothing here follows the pointer, and the destructor suits the context.
    let capsule = unsafe {
        PyCapsule::new_with_pointer_and_destructor(owner.py(), pointer, name, Some(release_owner))
    }?;
    capsule.set_context(owner.into_ptr().cast())?;
    Ok(capsule)
}
