//! Who is calling. Each call finds that out once, and passes it down.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::exceptions::PyImportError;
use pyo3::intern;
use pyo3::prelude::*;

use super::asyncio;
use super::libraries::{Library, coroutines};
use crate::cpython::{Fallible, Object, calls, methods, shutdown};

/// A task or a greenlet. A caller that is neither is a thread, and `None` stands for it.
pub(crate) struct Caller<'py> {
    pub(crate) object: Object<'py>,
    pub(crate) library: Library,
}

impl<'py> Caller<'py> {
    /// Who makes a blocking call.
    #[inline(always)]
    pub(crate) fn greenlet(py: Python<'py>) -> Fallible<Option<Self>> {
        if Library::any_switches(py) { Self::ask_libraries(py, true) } else { Ok(None) }
    }

    /// Who awaits.
    #[inline]
    pub(crate) fn task(py: Python<'py>) -> Fallible<Option<Self>> {
        match asyncio::running_task(py)? {
            Some(object) => Ok(Some(Self { object, library: Library::ASYNCIO })),
            None => Self::ask_libraries(py, false),
        }
    }

    #[cold]
    fn ask_libraries(py: Python<'py>, switches: bool) -> Fallible<Option<Self>> {
        for library in Library::imported(py, switches) {
            let running = |file: &Bound<'py, PyModule>| {
                calls::call_method(file, intern!(py, "running"), None)
            };
            match library.file(py).and_then(running) {
                Ok(object) if object.is_none() => {}
                Ok(object) => return Ok(Some(Self { object, library })),
                // The library is still being imported, or is being torn down, so it runs nobody.
                Err(error)
                    if error.is_instance_of::<PyImportError>(py) || shutdown::is_finalizing() =>
                {
                    methods::counted(py, || drop(error));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    /// No other live task or greenlet has it.
    pub(crate) fn name(&self) -> usize {
        self.object.as_ptr().addr()
    }

    /// The greenlet that this greenlet's thread began as.
    pub(crate) fn main_greenlet(&self) -> PyResult<Object<'py>> {
        let mut main = self.object.clone();
        loop {
            match main.getattr(intern!(main.py(), "parent"))? {
                parent if parent.is_none() => return Ok(main),
                parent => main = parent,
            }
        }
    }
}

/// The addresses of the frames of the async generators that the running task is in.
pub(crate) fn running_generators(py: Python<'_>) -> Fallible<Vec<usize>> {
    Ok(coroutines(py)?.call_method0(intern!(py, "running_generators"))?.extract()?)
}

/// A name for the calling thread that, unlike the system's, no later thread is given. It is odd, and
/// so is no object's address. It stays the same in the child of a fork.
#[inline]
pub(crate) fn thread_serial() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    thread_local!(static SERIAL: Cell<usize> = const { Cell::new(0) });

    SERIAL.with(|serial| {
        if serial.get() == 0 {
            serial.set(NEXT.fetch_add(2, Relaxed));
        }
        serial.get()
    })
}
