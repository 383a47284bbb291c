//! `Field`.

use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use super::Memory;
use crate::cpython::Object;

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
        match offset.extract::<usize>() {
            Ok(offset) if offset.is_multiple_of(8) => Ok(Self { offset }),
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
            .call1(("q", state, self.offset))?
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
pub(super) fn check_fit(offset: usize, memory: &Memory) -> PyResult<()> {
    match memory.shared_state() {
        Some(state) if memory.shared_field(offset).is_none() => Err(PyValueError::new_err(
            format!("Field({offset}) does not lie within the region's {} bytes", state.len()),
        )),
        _ => Ok(()),
    }
}
