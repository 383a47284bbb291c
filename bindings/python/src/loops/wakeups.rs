//! How any thread wakes a task on an event loop, without the GIL.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyWeakrefReference};
use pyo3::{PyTraverseError, PyVisit, intern};
use whenlock::raw::Executor;

use super::bell::Bell;
use super::running;
use crate::cpython::{Fallible, Kept, Object, calls, methods};
use crate::lock::Lock;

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
    /// It was woken since the task last polled. A delivery that finds no future leaves only this.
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
    /// The future that each waiting task awaits, or its nap, by the key of its wait.
    pub(super) futures: Py<PyDict>,
    /// This object is found by the loop's `id`, which no other loop can have while it is kept.
    pub(super) event_loop: Kept,
    /// Otherwise `event_loop` is a stand-in whose `nap` method makes what a waiter sleeps on.
    pub(super) is_asyncio: bool,
    next_key: AtomicUsize,
}

impl Wakeups {
    pub(crate) fn of_running_loop(py: Python<'_>) -> Fallible<Bound<'_, Self>> {
        Self::find(py, true)?.ok_or_else(|| PyRuntimeError::new_err("no running event loop").into())
    }

    /// Those of the running loop, if it has them or is to `make` them.
    fn find(py: Python<'_>, make: bool) -> Fallible<Option<Bound<'_, Self>>> {
        /// The last that were found. No Python code runs under the lock.
        static LAST: Mutex<Option<Py<PyWeakrefReference>>> = Mutex::new(None);

        if running::is_trio(py)? {
            let found = running::trio_half(py)?.call_method1(intern!(py, "wakeups"), (make,))?;
            return Ok(found.cast_into().ok());
        }
        let Some(event_loop) = running::asyncio_loop(py)? else { return Ok(None) };
        let last = || LAST.lock().unwrap_or_else(PoisonError::into_inner);
        let known =
            last().as_ref().and_then(|weak| weak.bind(py).upgrade()?.cast_into::<Self>().ok());
        if let Some(known) = known.filter(|known| event_loop.is(&*known.get().event_loop)) {
            return Ok(Some(known));
        }
        let found = running::asyncio_half(py)?
            .call_method1(intern!(py, "wakeups_of"), (event_loop, make))?;
        let Ok(found) = found.cast_into::<Self>() else { return Ok(None) };
        let weak = PyWeakrefReference::new(&found)?.unbind();
        let earlier = last().replace(weak);
        earlier.into_iter().for_each(|weak| weak.drop_ref(py));
        Ok(Some(found))
    }

    /// The loop's tasks stall or run together. Every wait keeps this address in use.
    pub(super) fn executor(&self) -> Executor {
        Executor(Arc::as_ptr(&self.channel).addr())
    }

    /// Runs `leave`, whatever else fails, and takes the short way to any task of this loop that it wakes.
    #[inline]
    pub(crate) fn leaving<R>(
        py: Python<'_>,
        lock: &Lock,
        leave: impl FnOnce() -> Fallible<R>,
    ) -> Fallible<R> {
        let found = if lock.memory().waiting() == 0 { Ok(None) } else { Self::find(py, false) };
        let Ok(Some(wakeups)) = found else { return leave().and_then(|left| found.map(|_| left)) };
        let (left, delivered) = wakeups.get().delivering(py, leave);
        delivered?;
        left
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
        let wake = |key| {
            let Some(future) = self.futures.bind(py).get_item(key)? else { return Ok(()) };
            let set = calls::call_method(
                &future,
                intern!(py, "set_result"),
                Some(&py.None().into_bound(py)),
            );
            // It is done already if it was cancelled, or its alarm has gone off.
            set.map(drop).or_else(|error| {
                if !self.is_asyncio {
                    return Err(error);
                }
                let invalid = py.import("asyncio")?.getattr("InvalidStateError")?;
                methods::counted(py, || {
                    if error.is_instance(py, &invalid) { Ok(()) } else { Err(error) }
                })
            })
        };
        // One failure, such as a signal handler's exception, must not lose the other wake-ups.
        keys.into_iter().map(wake).fold(Ok(()), Result::and)
    }
}

#[pymethods]
impl Wakeups {
    #[new]
    #[pyo3(signature = (event_loop, *, is_asyncio))]
    fn new(event_loop: Object<'_>, is_asyncio: bool) -> PyResult<Self> {
        Ok(Self {
            channel: Arc::new(Channel { bell: Bell::new()?, pending: Mutex::default() }),
            futures: PyDict::new(event_loop.py()).unbind(),
            event_loop: event_loop.into(),
            is_asyncio,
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
        visit.call(&self.futures)?;
        visit.call(&*self.event_loop)
    }
}
