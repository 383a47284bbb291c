//! How any thread wakes a task on an event loop, without the GIL.

use std::io::{PipeReader, PipeWriter, Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;

use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{PyTraverseError, PyVisit, intern};

use crate::cpython::{Fallible, Kept, Object};

/// What a loop shares with the wakers of its tasks.
///
/// It has both ends of its pipe, which holds one byte at most, so a write never blocks or fails,
/// even once the loop is closed.
struct Channel {
    reader: PipeReader,
    writer: PipeWriter,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    /// The keys of the waits to wake.
    keys: Vec<usize>,
    /// The pipe has its byte.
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
            pending.signalled = (&self.channel.writer).write_all(&[0]).is_ok();
        }
    }
}

/// One event loop's waiting tasks. The loop calls `deliver` when `fileno` is readable.
#[pyclass(frozen, weakref, name = "_Wakeups", module = "whenlock._native")]
pub(crate) struct Wakeups {
    channel: Arc<Channel>,
    /// The future that each waiting task awaits, by the key of its wait.
    #[pyo3(get)]
    futures: Py<PyDict>,
    /// This object is found by the loop's `id`, which no other loop can have while it is kept.
    event_loop: Kept,
    next_key: AtomicUsize,
}

impl Wakeups {
    pub(super) fn waker(&self) -> Arc<TaskWaker> {
        Arc::new(TaskWaker {
            channel: Arc::clone(&self.channel),
            key: self.next_key.fetch_add(1, Relaxed),
            woken: AtomicBool::new(false),
        })
    }

    /// On the loop's thread: runs `work`, and delivers what it woke without going through the pipe.
    pub(super) fn delivering(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> Fallible<()>,
    ) -> Fallible<()> {
        self.channel.pending().expected = true;
        let result = work();
        self.deliver(py)?;
        result
    }
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new(event_loop: Object<'_>) -> PyResult<Self> {
        let (reader, writer) = std::io::pipe()?;
        Ok(Self {
            channel: Arc::new(Channel { reader, writer, pending: Mutex::default() }),
            futures: PyDict::new(event_loop.py()).unbind(),
            event_loop: event_loop.into(),
            next_key: AtomicUsize::new(0),
        })
    }

    #[cfg(unix)]
    fn fileno(&self) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(&self.channel.reader)
    }

    fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        let keys = {
            let mut pending = self.channel.pending();
            if pending.signalled {
                (&self.channel.reader).read_exact(&mut [0])?;
            }
            std::mem::take(&mut *pending).keys
        };
        let wake = |key| match self.futures.bind(py).get_item(key)? {
            Some(future) if !future.call_method0(intern!(py, "done"))?.is_truthy()? => {
                future.call_method1(intern!(py, "set_result"), (false,)).map(drop)
            }
            _ => Ok(()),
        };
        // One failure, such as a signal handler's exception, must not lose the other wake-ups.
        keys.into_iter().map(wake).fold(Ok(()), Result::and)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.futures)?;
        visit.call(&*self.event_loop)
    }
}
