//! The main thread, the GIL, and the module's own locks.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

/// `_signal.signal`, which libraries that patch `signal` leave alone.
static SET_HANDLER: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

thread_local!(static IS_MAIN: Cell<Option<bool>> = const { Cell::new(None) });

pub(super) fn init(py: Python<'_>) -> PyResult<()> {
    SET_HANDLER.import(py, "_signal", "signal").map(drop)
}

/// A panic reaches Python as an exception, and the program may go on.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether this is the thread that runs signal handlers.
///
/// `threading` cannot say: gevent changes its idea of a thread, and before 3.13 it takes whichever
/// thread imported it for the main one. So this offers the interpreter a handler that is not
/// callable, which it refuses with `TypeError` on that thread and with `ValueError` on any other.
pub(crate) fn is_main(py: Python<'_>) -> bool {
    if IS_MAIN.get().is_none()
        && let Some(set_handler) = SET_HANDLER.get(py)
    {
        IS_MAIN.set(super::methods::counted(py, || {
            match set_handler.call1(py, (libc::SIGINT, py.None())) {
                Err(refusal) if refusal.is_instance_of::<PyTypeError>(py) => Some(true),
                Err(refusal) if refusal.is_instance_of::<PyValueError>(py) => Some(false),
                // It ran out of memory or of recursion depth, and is asked again next time.
                _ => None,
            }
        }));
    }
    is_known_as_main()
}

/// What [`is_main`] last said on this thread, which need not be attached.
pub(crate) fn is_known_as_main() -> bool {
    IS_MAIN.get() == Some(true)
}

/// Whether the interpreter knows the calling thread, which need not be attached.
pub(crate) fn is_pythons() -> bool {
    // SAFETY: any thread may ask at any time.
    unsafe { !pyo3::ffi::PyGILState_GetThisThreadState().is_null() }
}

/// Whether the calling thread is the only one that the interpreter has.
pub(crate) fn is_alone(py: Python<'_>) -> PyResult<bool> {
    Ok(py.import("sys")?.call_method0("_current_frames")?.len()? == 1)
}

/// Call in the child of a fork, whose one thread is its main thread.
pub(crate) fn become_main() {
    IS_MAIN.set(Some(true));
}

/// Asks the main thread to call `work` between two bytecodes. The interpreter refuses if many such
/// calls are pending.
pub(crate) fn ask_main_to(_: Python<'_>, work: fn(Python<'_>)) {
    extern "C" fn run(work: *mut c_void) -> c_int {
        // SAFETY: this is the pointer from below, and a pending call runs attached.
        unsafe {
            std::mem::transmute::<*mut c_void, fn(Python<'_>)>(work)(Python::assume_attached());
        }
        0
    }
    // SAFETY: `run` suits the argument.
    unsafe { pyo3::ffi::Py_AddPendingCall(Some(run), work as *mut c_void) };
}

/// `Python::detach` for a closure and a result that are not `Send`.
///
/// # Safety
///
/// `work` touches no Python object.
pub(crate) unsafe fn detach<R>(py: Python<'_>, work: impl FnOnce() -> R) -> R {
    struct NoPython<T>(T);
    // SAFETY: `detach` stays on this thread, and asks for `Send` only to keep Python objects out.
    unsafe impl<T> Send for NoPython<T> {}

    let work = NoPython(work);
    py.detach(|| NoPython({ work }.0())).0
}
