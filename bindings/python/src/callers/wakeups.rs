//! How any thread wakes a task on an event loop, without the GIL.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;

use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{PyTraverseError, PyVisit, intern};
use whenlock::raw::Executor;

use super::asyncio;
use super::bell::Bell;
use crate::cpython::{Kept, Object, calls, methods};

/// What a loop shares with the wakers of its tasks.
struct Channel {
    bell: Bell,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    /// The keys of the waits to wake.
    keys: Vec<usize>,
    /// The bell has been rung.
    signalled: bool,
    /// The loop's thread is about to deliver, so there is no need to signal it.
    expected: bool,
}

impl Channel {
    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What wakes one wait.
pub(super) struct TaskWaker {
    channel: Arc<Channel>,
    pub(super) key: usize,
    /// It was woken since the task last polled. A delivery that finds no nap leaves only this.
    pub(super) woken: AtomicBool,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        // Relaxed: it matters only after a delivery, which takes the same lock.
        self.woken.store(true, Relaxed);
        let mut pending = self.channel.pending();
        pending.keys.push(self.key);
        if !pending.signalled && !pending.expected {
            pending.signalled = self.channel.bell.ring().is_ok();
        }
    }
}

/// One event loop's waiting tasks. The loop calls `deliver` when `fileno` is readable.
#[pyclass(frozen, weakref, name = "_Wakeups", module = "whenlock._native")]
pub(crate) struct Wakeups {
    channel: Arc<Channel>,
    /// What each waiting task sleeps on, by the key of its wait. This keeps the task alive.
    pub(super) naps: Py<PyDict>,
    /// Whatever stands for the loop in its library's file.
    pub(super) event_loop: Kept,
    next_key: AtomicUsize,
}

impl Wakeups {
    /// The loop's tasks stall or run together. Every wait keeps this address in use.
    pub(super) fn executor(&self) -> Executor {
        Executor(self.event_loop.as_ptr().addr())
    }

    pub(super) fn waker(&self) -> Arc<TaskWaker> {
        Arc::new(TaskWaker {
            channel: Arc::clone(&self.channel),
            key: self.next_key.fetch_add(1, Relaxed),
            woken: AtomicBool::new(false),
        })
    }

    /// On the loop's thread: runs `work`, and delivers what it woke without ringing the bell.
    pub(super) fn delivering<R>(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> R,
    ) -> (R, PyResult<()>) {
        self.channel.pending().expected = true;
        (work(), self.wake_all(py, false))
    }

    fn wake_all(&self, py: Python<'_>, has_heard_bell: bool) -> PyResult<()> {
        let keys = {
            let mut pending = self.channel.pending();
            if pending.signalled || has_heard_bell {
                self.channel.bell.silence();
            }
            std::mem::take(&mut *pending).keys
        };
        let wake = |key| self.naps.bind(py).get_item(key)?.map_or(Ok(()), |nap| end_nap(&nap));
        // One failure, such as a signal handler's exception, must not lose the other wake-ups.
        keys.into_iter().map(wake).fold(Ok(()), Result::and)
    }
}

pub(super) fn end_nap(nap: &Object<'_>) -> PyResult<()> {
    let py = nap.py();
    let set = calls::call_method(nap, intern!(py, "set_result"), Some(&py.None().into_bound(py)));
    set.map(drop).or_else(|error| methods::counted(py, || asyncio::ignore_if_done(py, error)))
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new(event_loop: Object<'_>) -> PyResult<Self> {
        Ok(Self {
            channel: Arc::new(Channel { bell: Bell::new()?, pending: Mutex::default() }),
            naps: PyDict::new(event_loop.py()).unbind(),
            event_loop: event_loop.into(),
            next_key: AtomicUsize::new(0),
        })
    }

    fn fileno(&self) -> i64 {
        self.channel.bell.handle()
    }

    fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        self.wake_all(py, true)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.naps)?;
        visit.call(&*self.event_loop)
    }
}
