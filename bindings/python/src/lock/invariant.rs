//! A region's invariant, as a Python function.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::Arc;

use pyo3::prelude::*;
use whenlock::raw::Invariant;

use super::{Lock, condition, host};
use crate::errors::InvariantError;

thread_local! {
    /// What the invariant raised, from its call until the exit that called it returns.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// The lock's invariant, if it has one, for its own region.
pub(super) fn of(lock: &Arc<Lock>) -> Option<Invariant> {
    unsafe extern "C" fn holds(lock: usize, _: usize, _: *const c_void) -> bool {
        // SAFETY: the core calls this on an attached thread that holds the region. Whoever uses
        // the region keeps its lock alive.
        let (lock, state) = unsafe {
            let lock = &*(lock as *const Lock);
            (lock, lock.state_for_guard(Python::assume_attached()))
        };
        let Some(function) = &lock.invariant else { return true };
        let truth = state.and_then(|state| condition::is_true(function.bind(state.py()), &state));
        truth.map_err(|error| RAISED.set(Some(error.into()))).unwrap_or(false)
    }
    let (context, runtime) = ([Arc::as_ptr(lock) as usize, 0], host::runtime());
    lock.invariant.is_some().then_some(Invariant { holds, release: None, context, runtime })
}

/// The exception for an invariant that this thread has just found not to hold.
#[cold]
pub(super) fn failure() -> PyErr {
    RAISED
        .take()
        .unwrap_or_else(|| InvariantError::new_err("the body left the region's invariant false"))
}
