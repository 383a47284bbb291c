//! `Field`.

use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyMemoryView;
use whenlock::raw::RawRegion;

use crate::cpython::Object;
use crate::errors;

/// A key that is just the signed 64-bit integer at `offset` in the state, in the machine's byte order.
///
///     with jobs.when_at_least(Field(0), 1) as state:
///         state.cast("q")[0] -= 1
///
/// On a `SharedRegion`, a leaver in any process and any language reads it, and wakes only a waiter that
/// can go. With any other key or guard, every exit wakes every waiter. `offset` is a multiple of 8.
///
/// Called with a state of bytes, it returns the integer, so it also works as a key on a `Region`.
#[pyclass(frozen, eq, hash, module = "whenlock")]
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Field {
    /// Where the integer starts, in bytes.
    #[pyo3(get)]
    pub(super) offset: usize,
}

#[pymethods]
impl Field {
    #[new]
    fn new(offset: &Object<'_>) -> PyResult<Self> {
        match offset.extract::<isize>().map(usize::try_from) {
            Ok(Ok(offset)) if offset.is_multiple_of(8) => Ok(Self { offset }),
            Err(error) if !error.is_instance_of::<PyOverflowError>(offset.py()) => Err(error),
            _ => Err(PyValueError::new_err(
                "a Field's offset must be 0 or a positive multiple of 8 that lies within the state",
            )),
        }
    }

    #[pyo3(signature = (state, /))]
    fn __call__<'py>(&self, state: &Object<'py>) -> PyResult<Object<'py>> {
        static UNPACK: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

        UNPACK
            .import(state.py(), "struct", "unpack_from")?
            .call1(("q", state, self.offset))
            .map_err(|error| explain(error, self.offset, state))?
            .get_item(0)
    }

    fn __repr__(&self) -> String {
        format!("whenlock.Field({})", self.offset)
    }

    fn __getnewargs__(&self) -> (usize,) {
        (self.offset,)
    }
}

/// Checks that a shared region has an integer at `offset`.
pub(super) fn check_fit(offset: usize, region: &RawRegion) -> PyResult<()> {
    match region.shared_state() {
        Some(state) if region.shared_field(offset).is_none() => Err(outside(offset, state.len())),
        _ => Ok(()),
    }
}

fn outside(offset: usize, size: usize) -> PyErr {
    PyValueError::new_err(format!("Field({offset}) does not lie within the state's {size} bytes"))
}

/// Why the integer at `offset` could not be read from `state`.
#[cold]
fn explain(error: PyErr, offset: usize, state: &Object<'_>) -> PyErr {
    let size = PyMemoryView::from(state).and_then(|view| view.getattr("nbytes")?.extract());
    match size {
        Ok(size) if size < offset + size_of::<i64>() => outside(offset, size),
        Err(refusal) if refusal.is_instance_of::<PyTypeError>(state.py()) => {
            PyTypeError::new_err(format!(
                "a Field needs a state of bytes, such as a SharedRegion's, not {}: use a function as the key",
                errors::class_of(state)
            ))
        }
        _ => error,
    }
}
