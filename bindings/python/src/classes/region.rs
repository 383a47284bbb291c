//! `Region`. Its methods make entries, which refer to it, so they have a file of their own.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::lock::Lock;

/// State that threads and tasks enter one at a time, each when its own guard is true.
///
///     jobs = Region(deque())
///     with jobs.when(lambda q: len(q) < 8) as q:
///         q.append(job)
///
/// A guard has no side effects, and reads only the state and values that stay fixed while it
/// waits. It may run many times, and on any thread that is using the region.
///
/// Waiting releases the GIL, and Ctrl-C interrupts it. Every way in raises `Closed` once the region
/// is closed, and `Deadlock` if the caller is already inside. It raises `Timeout` after
/// `timeout` seconds or at `deadline` on the clock of `time.monotonic`, and `Cancelled` when `token`
/// is. A timeout of 0 is a try. `nested=True` tells check mode that the call is meant to wait for
/// its guard from inside another region.
///
/// No waiter whose guard keeps becoming true starves. With `fair=True` the order is strict: those whose
/// guards are true enter as they arrived, and a newcomer goes behind them. That is slower, and "rem"
/// cannot do it.
///
/// `engine` is "relay", or "rem" for Martin Rem's algorithm, in which every guard runs on its own
/// thread but every exit wakes every waiter. `name` appears in dumps and reports.
/// `invariant(state)` is checked when a writer's body ends, and raises `InvariantError` if it is
/// false. `counters` switches on the property of that name. A subclass passes these to `__new__`.
#[pyclass(frozen, generic, subclass, weakref, module = "whenlock")]
pub(crate) struct Region {
    pub(super) lock: Arc<Lock>,
}
