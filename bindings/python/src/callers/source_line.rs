//! Where in the Python program a call was made, for check mode's reports.

use pyo3::prelude::*;

use crate::cpython::{Object, methods};

/// The caller alone may be a wrapper, such as a queue's `get`.
const FRAMES_SHOWN: usize = 3;
/// The packages whose frames only start or resume the program's own.
const HIDDEN: [&str; 8] =
    ["whenlock", "anyio", "asyncio", "concurrent", "contextlib", "gevent", "threading", "trio"];

/// Such as "queue.py:12, from app.py:40". It runs no Python code, so no signal handler can.
pub(super) fn of_caller() -> String {
    methods::attached(|py| callers(py).unwrap_or_default().join(", from "))
}

fn callers(py: Python<'_>) -> PyResult<Vec<String>> {
    let (mut frame, mut places) = (py.import("sys")?.call_method0("_getframe")?, Vec::new());
    while !frame.is_none() && places.len() < FRAMES_SHOWN {
        if !is_hidden(&frame)? {
            let file = frame.getattr("f_code")?.getattr("co_filename")?.str()?;
            places.push(format!("{}:{}", file.to_string_lossy(), frame.getattr("f_lineno")?));
        }
        frame = frame.getattr("f_back")?;
    }
    Ok(places)
}

fn is_hidden(frame: &Object<'_>) -> PyResult<bool> {
    let module = frame.getattr("f_globals")?.get_item("__name__").and_then(|it| it.extract());
    let package_is_hidden = |name: String| name.split('.').take(1).any(|it| HIDDEN.contains(&it));
    Ok(module.is_ok_and(package_is_hidden))
}
