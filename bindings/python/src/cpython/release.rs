//! Dropping references without overflowing the stack.
//!
//! Freeing an object frees what it refers to, so a long chain of objects would recurse once for each
//! link. Python's own containers put off the deeper links, with macros that the stable ABI lacks.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::ops::Deref;

use pyo3::ffi;
use pyo3::prelude::*;

use super::results::Object;

/// How many releases may nest. CPython allows its containers 50, and our frames are larger.
const DEEPEST: usize = 16;

struct Releases {
    depth: Cell<usize>,
    /// It is freed when it empties, so it needs no destructor, and works while the thread ends.
    put_off: ManuallyDrop<RefCell<Vec<Py<PyAny>>>>,
}

thread_local! {
    static RELEASES: Releases = const {
        Releases { depth: Cell::new(0), put_off: ManuallyDrop::new(RefCell::new(Vec::new())) }
    };
}

/// Drops a reference that one of our objects had.
#[inline(always)]
pub(crate) fn release(object: Object<'_>) {
    // SAFETY: the object is alive.
    if unsafe { ffi::Py_REFCNT(object.as_ptr()) } == 1 {
        let py = object.py();
        release_with(object.unbind(), |object| object.drop_ref(py));
    }
}

#[inline(never)]
fn release_with(object: Py<PyAny>, drop_reference: impl Fn(Py<PyAny>)) {
    RELEASES.with(|Releases { depth, put_off }| {
        if depth.get() >= DEEPEST {
            return put_off.borrow_mut().push(object);
        }
        depth.set(depth.get() + 1);
        drop_reference(object);
        while depth.get() == 1 && !put_off.borrow().is_empty() {
            put_off.take().into_iter().for_each(&drop_reference);
        }
        depth.set(depth.get() - 1);
    });
}

/// A reference in a field, which is dropped as by [`release`].
pub(crate) struct Kept(ManuallyDrop<Py<PyAny>>);

impl From<Object<'_>> for Kept {
    fn from(object: Object<'_>) -> Self {
        object.unbind().into()
    }
}

impl From<Py<PyAny>> for Kept {
    fn from(object: Py<PyAny>) -> Self {
        Self(ManuallyDrop::new(object))
    }
}

impl Kept {
    pub(crate) fn replace<'py>(&mut self, object: Object<'py>) -> Object<'py> {
        let py = object.py();
        std::mem::replace(&mut *self.0, object.unbind()).into_bound(py)
    }
}

impl Deref for Kept {
    type Target = Py<PyAny>;

    #[inline]
    fn deref(&self) -> &Py<PyAny> {
        &self.0
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        // SAFETY: this is its last use.
        release_with(unsafe { ManuallyDrop::take(&mut self.0) }, drop);
    }
}
