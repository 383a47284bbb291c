//! What every call on several regions has: the regions, and its limits.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::errors::Unsupported;
use crate::lock::Locks;
use crate::region::{Limits, Region};

pub(crate) struct Parts {
    pub(crate) locks: Locks,
    /// They own the locks, as far as the collector knows.
    pub(super) regions: Vec<Py<Region>>,
    pub(crate) limits: Limits,
}

impl Parts {
    pub(super) fn new(call: &str, regions: Vec<Py<Region>>, limits: Limits) -> PyResult<Self> {
        let locks: Locks = regions.iter().map(|region| Arc::clone(&region.get().lock)).collect();
        match locks.iter().position(|lock| lock.memory().engine_name() == c"shared") {
            None => Ok(Self { locks, regions, limits }),
            Some(index) => Err(Unsupported::new_err(format!(
                "{call}() cannot wait for a SharedRegion, and has one at index {index}: \
                 enter that region by itself"
            ))),
        }
    }

    pub(super) fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        self.regions.iter().for_each(|region| visit(Some(region.as_any())));
        visit(self.limits.reference());
    }

    pub(super) fn release(self, py: Python<'_>) {
        // First, so that each lock goes with its region, where PyO3 counts the thread as attached.
        drop(self.locks);
        self.regions.into_iter().for_each(|region| region.drop_ref(py));
        self.limits.release(py);
    }
}
