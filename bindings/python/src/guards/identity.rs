//! What makes two function objects the same guard or key.
//!
//! Each evaluation of `lambda q: len(q) < self.limit` or of `self.is_ready` makes a new object, and
//! their waiters should still share one evaluation. So a function is known by its code, its globals and
//! what it has captured. A captured variable stands for its value only if nothing can assign to it
//! again. Otherwise two waiters' own `done` flags, both false for now, would be taken for one.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Mutex;

use pyo3::exceptions::{PyImportError, PyRecursionError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use super::field::Field;
use crate::callers::host;
use crate::cpython::{Object, calls, lock, methods, shutdown, threads};

/// Two words that no other function has while this one is alive.
pub(super) fn of(function: &Object<'_>) -> [usize; 2] {
    let py = function.py();
    let parts = parts_of(function).unwrap_or_else(|error| {
        let is_ours = error.is_instance_of::<PyImportError>(py)
            || error.is_instance_of::<PyRecursionError>(py);
        // Anything else was raised by a signal handler.
        let is_handlers = !is_ours && !shutdown::is_finalizing() && threads::is_main(py);
        methods::counted(py, || if is_handlers { host::interrupt(error) } else { drop(error) });
        None
    });
    parts.unwrap_or([address(function), 0])
}

/// The address of its code. Any other callable may be made anew for each call, so its class stands for it.
pub(super) fn code_of(function: &Object<'_>) -> usize {
    let py = function.py();
    let inner = if calls::METHOD.is_type_of(function) {
        function.getattr(intern!(py, "__func__")).map(|function| code_of(&function))
    } else if calls::FUNCTION.is_type_of(function) {
        function.getattr(intern!(py, "__code__")).map(|code| address(&code))
    } else {
        Ok(function.get_type_ptr().addr())
    };
    inner.unwrap_or(address(function))
}

fn address(object: &Object<'_>) -> usize {
    object.as_ptr().addr()
}

fn parts_of(function: &Object<'_>) -> PyResult<Option<[usize; 2]>> {
    let py = function.py();
    let part = |name| function.getattr(name).map(|part| address(&part));
    if calls::METHOD.is_type_of(function) {
        return Ok(Some([part(intern!(py, "__func__"))?, part(intern!(py, "__self__"))?]));
    }
    if !calls::FUNCTION.is_type_of(function) {
        return Ok(function.cast::<Field>().ok().map(|field| [1, field.get().offset]));
    }
    let (code, globals) =
        (function.getattr(intern!(py, "__code__"))?, part(intern!(py, "__globals__"))?);
    let captured = captured_by(function, &code)?;
    if captured.is_empty() {
        return Ok(Some([address(&code), globals]));
    }
    // The chance that two differ and have the same two words is far below that of a faulty memory.
    let mut hasher = DefaultHasher::new();
    (address(&code), globals, captured).hash(&mut hasher);
    let first = hasher.finish();
    hasher.write_u64(first);
    Ok(Some([first as usize, hasher.finish() as usize]))
}

/// The addresses of its defaults, and of its captured variables or their values.
fn captured_by(function: &Object<'_>, code: &Object<'_>) -> PyResult<Vec<usize>> {
    let (py, mut captured) = (function.py(), Vec::new());
    if let Ok(cells) = function.getattr(intern!(py, "__closure__"))?.cast::<PyTuple>() {
        for (index, cell) in cells.iter_borrowed().enumerate() {
            let is_fixed = calls::has_one_owner(cell) || is_assigned_once(code, index)?;
            let value = is_fixed.then(|| cell.getattr(intern!(py, "cell_contents")));
            // A variable that has no value yet stands for itself. The low bit tells it from a value.
            let value =
                value.and_then(|it| it.map_err(|empty| methods::counted(py, || drop(empty))).ok());
            captured.push(value.map_or(address(&cell) | 1, |value| address(&value)));
        }
    }
    if let Ok(defaults) = function.getattr(intern!(py, "__defaults__"))?.cast::<PyTuple>() {
        captured.extend(defaults.iter().map(|value| address(&value)));
    }
    if let Ok(defaults) = function.getattr(intern!(py, "__kwdefaults__"))?.cast::<PyDict>() {
        captured.push(0);
        captured
            .extend(defaults.iter().flat_map(|(name, value)| [address(&name), address(&value)]));
    }
    Ok(captured)
}

/// What `whenlock/_closures.py` says of one of the variables that `code` captures.
fn is_assigned_once(code: &Object<'_>, index: usize) -> PyResult<bool> {
    /// So that a program which keeps compiling guards does not keep them all.
    const MOST_KNOWN: usize = 4096;
    type Known = BTreeMap<usize, (Py<PyAny>, Vec<bool>)>;
    /// No Python code runs under the lock, so it is free at a fork.
    static KNOWN: Mutex<Known> = Mutex::new(BTreeMap::new());

    let at_index = |answers: &[bool]| answers.get(index) == Some(&true);
    if let Some((_, answers)) = lock(&KNOWN).get(&address(code)) {
        return Ok(at_index(answers));
    }
    methods::counted(code.py(), || {
        let module = code.py().import("whenlock._closures")?;
        let answers: Vec<bool> = module.call_method1("assigned_once", (code,))?.extract()?;
        let (answer, mut known) = (at_index(&answers), lock(&KNOWN));
        let forgotten =
            if known.len() < MOST_KNOWN { Known::new() } else { std::mem::take(&mut *known) };
        known.entry(address(code)).or_insert_with(|| (code.clone().unbind(), answers));
        drop((known, forgotten));
        Ok(answer)
    })
}
