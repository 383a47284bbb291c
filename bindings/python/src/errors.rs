//! The exceptions, and the messages that more than one place raises.

use pyo3::exceptions::{PyAssertionError, PyException, PyRuntimeError, PyTimeoutError};
use pyo3::prelude::*;
use pyo3::{PyErrArguments, create_exception, intern};
use whenlock::Error;
use whenlock::raw::RawRegion;

use crate::cpython::modules;

create_exception!(
    whenlock,
    Timeout,
    PyTimeoutError,
    "The call's `timeout` or `deadline` passed before it could enter."
);
create_exception!(whenlock, Closed, PyException, "The region is closed.");
create_exception!(
    whenlock,
    Cancelled,
    PyException,
    "The call's `CancelToken` was cancelled, or its time is up."
);
create_exception!(whenlock, GuardFalse, PyException, "`enter_if` found its guard false.");
create_exception!(
    whenlock,
    OwnerDied,
    PyException,
    "A process died inside a `SharedRegion`, which has not been repaired."
);
create_exception!(
    whenlock,
    Deadlock,
    PyRuntimeError,
    "The caller is already inside the region, so it would wait for itself."
);
create_exception!(
    whenlock,
    NotHeld,
    PyRuntimeError,
    "The caller has to be inside the region, and is not."
);
create_exception!(
    whenlock,
    Unsupported,
    PyRuntimeError,
    "This engine or this system cannot do that."
);
create_exception!(
    whenlock,
    InvariantError,
    PyAssertionError,
    "A body left the region's invariant false."
);

/// Before Python 3.11 asyncio has a `TimeoutError` of its own, and [`Timeout`] has to be both. It gains
/// that base when it is raised, so that a program which does not use asyncio need not import it.
fn suit_asyncio(py: Python<'_>) -> PyResult<()> {
    let Some(module) = modules::imported(intern!(py, "asyncio.exceptions"))? else { return Ok(()) };
    let (ours, theirs) = (py.get_type::<Timeout>(), module.getattr(intern!(py, "TimeoutError"))?);
    if ours.is_subclass(&theirs)? {
        return Ok(());
    }
    ours.setattr("__bases__", (py.get_type::<PyTimeoutError>(), theirs))
}

#[cold]
fn timed_out() -> PyErr {
    struct Message;

    impl PyErrArguments for Message {
        fn arguments(self, py: Python<'_>) -> Py<PyAny> {
            _ = suit_asyncio(py); // it fails only while asyncio is being imported
            Error::Timeout.to_string().arguments(py)
        }
    }
    Timeout::new_err(Message)
}

#[cold]
pub(crate) fn from_core(error: Error, region: &RawRegion) -> PyErr {
    match error {
        Error::Timeout => timed_out(),
        Error::Closed if region.is_orphaned() => PyRuntimeError::new_err(
            "another thread was inside this region when the process forked, so its state may be \
             half changed: make a new Region in the child, or fork from inside the region",
        ),
        Error::Closed => Closed::new_err(error.to_string()),
        Error::Deadlock => reentry(),
        Error::Cancelled => Cancelled::new_err(error.to_string()),
        Error::GuardFalse => GuardFalse::new_err(error.to_string()),
        Error::OwnerDied => OwnerDied::new_err(format!("{error}: call repair()")),
        _ => Unsupported::new_err(format!(
            "the {} engine has no read mode and no async waits, and takes no posts: use the relay engine",
            region.engine_name().to_string_lossy()
        )),
    }
}

#[cold]
pub(crate) fn not_held(action: &str) -> PyErr {
    NotHeld::new_err(format!("{action} only inside the region: enter it with `with region:` first"))
}

#[cold]
pub(crate) fn blocking_on_loop() -> PyErr {
    Deadlock::new_err(
        "a task on this thread is inside the region, so blocking here would hang: use `async with`",
    )
}

#[cold]
pub(crate) fn blocking_on_hub() -> PyErr {
    Deadlock::new_err(
        "a greenlet of this thread is inside the region, and this call would block the whole \
         thread: make it from a spawned greenlet and not from the hub, on regions of the relay engine",
    )
}

#[cold]
pub(crate) fn at_shutdown() -> PyErr {
    PyRuntimeError::new_err(
        "cannot wait for a region at interpreter shutdown: the other threads have stopped",
    )
}

#[cold]
pub(crate) fn reentry() -> PyErr {
    Deadlock::new_err(format!(
        "{}: regions are not re-entrant, and a reader cannot upgrade (to wait from a body, use region.wait)",
        Error::Deadlock
    ))
}

#[cold]
pub(crate) fn task_reentry() -> PyErr {
    Deadlock::new_err(
        "this task is already inside the region: regions are not re-entrant, and a reader cannot \
         upgrade. If it entered in an async generator that it did not finish, that generator is \
         still inside: iterate it under `async with contextlib.aclosing(...)`",
    )
}

/// The name of `object`'s class, for a message.
#[cold]
pub(crate) fn class_of(object: &Bound<'_, PyAny>) -> String {
    object.get_type().name().map_or_else(|_| "?".into(), |name| printable(&name.to_string_lossy()))
}

/// `text`, with an escape in place of anything that could add a line or command a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        // The rest are the separators of lines and paragraphs, and the controls of direction.
        match character {
            '\0'..='\x1f'
            | '\x7f'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                shown.extend(character.escape_default());
            }
            _ => shown.push(character),
        }
    }
    shown
}
