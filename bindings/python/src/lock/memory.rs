//! Where a region's bytes live, and how they pass to and from native code.

use std::cell::UnsafeCell;
use std::ffi::CStr;
use std::ops::Deref;
use std::ptr::NonNull;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyCapsule, PyInt};
use whenlock::raw::RawRegion;

use super::registry::REGIONS;
use crate::cpython::{Object, capsule};
use crate::errors;

const CAPSULE_NAME: &CStr = c"whenlock_t";

/// As large as a `whenlock_t`, on a cache line of its own.
#[repr(C, align(64))]
struct CacheLine(UnsafeCell<RawRegion>);

/// A region that Python made, or one that native code owns. A clone is the same region.
pub(crate) struct Memory {
    region: NonNull<RawRegion>,
    owned: bool,
}

// SAFETY: a `RawRegion` is both.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    pub(crate) fn new(region: RawRegion) -> Self {
        let line = Box::leak(Box::new(CacheLine(region.into())));
        Self::register(NonNull::from(line).cast(), true)
    }

    /// # Safety
    ///
    /// A capsule or an address that passes the checks names a region that outlives the result.
    pub(super) unsafe fn adopt(handle: &Object<'_>) -> PyResult<Self> {
        /// No system maps the first page, and a small number is a likely mistake.
        const LOWEST_ADDRESS: usize = 4096;

        let address = if let Ok(capsule) = handle.cast::<PyCapsule>() {
            let named = capsule.pointer_checked(Some(CAPSULE_NAME));
            named
                .map_err(|_| PyValueError::new_err("the capsule must be named \"whenlock_t\""))?
                .as_ptr() as usize
        } else if handle.is_instance_of::<PyInt>() && !handle.is_instance_of::<PyBool>() {
            handle.extract().unwrap_or(0)
        } else {
            return Err(PyTypeError::new_err(format!(
                "expected a capsule or the int address of a whenlock_t, not {}",
                errors::class_of(handle)
            )));
        };
        let shown = if address == 0 { "that".into() } else { format!("{address:#x}") };
        let plausible = if address < LOWEST_ADDRESS { 0 } else { address };
        // SAFETY: the caller's promise.
        match unsafe { RawRegion::from_ptr(plausible as _) } {
            Some(region) => Ok(Self::register(region.into(), false)),
            None => Err(PyValueError::new_err(format!(
                "{shown} is not the address of an initialised whenlock_t"
            ))),
        }
    }

    fn register(region: NonNull<RawRegion>, owned: bool) -> Self {
        // SAFETY: `drop` removes it, and the region lasts until then.
        unsafe { REGIONS.add(region.as_ptr()) };
        Self { region, owned }
    }

    pub(crate) fn address(&self) -> usize {
        self.region.as_ptr() as usize
    }

    /// A capsule of this region that keeps `owner` alive, which in turn must keep `self` alive.
    pub(crate) fn capsule<'py>(&self, owner: Object<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        capsule::owned_by(owner, self.region.cast(), CAPSULE_NAME)
    }
}

impl Clone for Memory {
    fn clone(&self) -> Self {
        Self::register(self.region, self.owned)
    }
}

impl Deref for Memory {
    type Target = RawRegion;

    #[inline]
    fn deref(&self) -> &RawRegion {
        // SAFETY: it is freed only by the last `drop`, or was promised to outlive `self`.
        unsafe { self.region.as_ref() }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // If somebody is still using it, against the lifetime rule, a leak beats a crash.
        if REGIONS.remove(self.region.as_ptr()) && self.owned && !self.is_busy() {
            // SAFETY: `new` leaked this box.
            drop(unsafe { Box::from_raw(self.region.cast::<CacheLine>().as_ptr()) });
        }
    }
}
