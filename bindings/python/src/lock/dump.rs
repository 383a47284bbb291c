//! Names threads and guards in a dump, with the help of `whenlock/_describe.py`.

use pyo3::prelude::*;
use pyo3::types::PyString;
use whenlock::raw::{ByAddress, Describe, WaiterInfo};

use super::state::Lock;
use crate::callers::host;
use crate::cpython::{Object, calls};
use crate::errors;

impl Lock {
    pub(crate) fn dump(&self, py: Python<'_>) -> PyResult<String> {
        Ok(self.memory.dump(&InPython(py.import("whenlock._describe")?)))
    }
}

struct InPython<'py>(Bound<'py, PyModule>);

impl<'py> InPython<'py> {
    fn describe(&self, kind: &str, what: impl IntoPyObject<'py>) -> PyResult<String> {
        let text = self.0.call_method1(kind, (what,))?.cast_into::<PyString>()?;
        Ok(errors::printable(&text.to_string_lossy()))
    }
}

impl<'py> Describe for InPython<'py> {
    type Guard = Result<Object<'py>, usize>;

    fn keep(&self, waiter: &WaiterInfo) -> Self::Guard {
        let label = if waiter.runtime == host::runtime() { waiter.label } else { 0 };
        // SAFETY: a Python waiter's label is 0 or its guard, which lives while the waiter does.
        unsafe { calls::object_at(self.0.py(), label) }.ok_or(waiter.label)
    }

    fn guard(&self, guard: Self::Guard) -> String {
        let described = guard.map(|guard| self.describe("guard", guard));
        match described {
            Ok(text) => text.unwrap_or_else(|error| errors::printable(&error.to_string())),
            Err(address) => ByAddress.guard(address),
        }
    }

    fn thread(&self, id: usize) -> String {
        self.describe("thread", id).unwrap_or_else(|_| ByAddress.thread(id))
    }
}
