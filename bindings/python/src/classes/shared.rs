//! A named shared region. `whenlock/_shared.py` builds `SharedRegion` on it.

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use whenlock::raw::{RawRegion, Refusal};

use super::arguments::Limits;
use super::region::Region;
use crate::cpython::{Fallible, Object};
use crate::errors;
use crate::lock::{Lock, Memory};

fn refusal(refusal: Refusal, name: &str) -> PyErr {
    match refusal {
        Refusal::System(errno) => {
            let message = std::io::Error::from_raw_os_error(errno).to_string();
            PyOSError::new_err((
                errno,
                message.split(" (os error").next().unwrap_or_default().to_owned(),
                name.to_owned(),
            ))
        }
        Refusal::Unsupported | Refusal::OtherNamespace => {
            errors::Unsupported::new_err(refusal.to_string())
        }
        _ => PyValueError::new_err(format!("{name:?}: {refusal}")),
    }
}

/// It keeps the segment mapped.
#[pyclass(frozen, name = "_Segment", module = "whenlock._native")]
pub(crate) struct Segment {
    memory: Memory,
    #[pyo3(get)]
    created: bool,
}

#[pymethods]
impl Segment {
    /// With a size, a missing region is made.
    #[new]
    fn new(name: &str, size: Option<usize>) -> PyResult<Self> {
        let (region, created) = RawRegion::open(name.as_bytes(), size, size.is_some())
            .map_err(|why| refusal(why, name))?;
        Ok(Self { memory: Memory::new(region), created })
    }

    #[staticmethod]
    fn unlink(name: &str) -> PyResult<()> {
        RawRegion::unlink(name.as_bytes()).map_err(|why| refusal(why, name))
    }

    /// The address and the size of the state.
    fn layout(&self) -> (usize, usize) {
        let state = self.memory.shared_state().expect("it is a shared region");
        (state.addr().get(), state.len())
    }
}

/// The region in a segment. Views of the state refer to the segment, and so not to this.
#[pyclass(frozen, subclass, extends = Region, name = "_SharedBase", module = "whenlock._native")]
pub(crate) struct SharedBase;

#[pymethods]
impl SharedBase {
    #[new]
    fn new(segment: &Segment, state: Object<'_>) -> PyResult<PyClassInitializer<Self>> {
        let lock = Lock::shared(segment.memory.clone(), state)?;
        Ok(PyClassInitializer::from(Region { lock }).add_subclass(Self))
    }

    /// If a process died inside, run `body(state)` alone in the region, and mark it sound.
    ///
    /// Returns False if there was nothing to repair, perhaps because another process was first. If
    /// the body raises, the state stays damaged.
    #[pyo3(signature = (body, *, timeout=None))]
    fn repair(
        slf: &Bound<'_, Self>,
        body: &Object<'_>,
        timeout: Option<&Object<'_>>,
    ) -> Fallible<bool> {
        slf.as_super().get().lock.repair(body, Limits::new(timeout, None, None)?.options().timeout)
    }
}
