//! One wait's sleeps on an event loop. Each is a *nap*, which the loop's library makes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use whenlock::raw::Executor;

use super::asyncio;
use super::libraries::Library;
use super::wakeups::{self, TaskWaker, Wakeups};
use crate::cpython::{Fallible, Object};

pub(crate) struct Sleeper {
    pub(crate) library: Library,
    wakeups: Py<Wakeups>,
    waker: Arc<TaskWaker>,
    /// What the library wants called when the nap is over.
    tidy_up: Option<Py<PyAny>>,
}

impl Sleeper {
    /// On the running loop of `library`.
    pub(crate) fn new(py: Python<'_>, library: Library) -> Fallible<Self> {
        let Some(wakeups) = library.wakeups(py, true)? else {
            return Err(PyRuntimeError::new_err("no running event loop").into());
        };
        let waker = wakeups.get().waker();
        Ok(Self { library, wakeups: wakeups.unbind(), waker, tidy_up: None })
    }

    pub(crate) fn executor(&self) -> Executor {
        self.wakeups.get().executor()
    }

    /// Runs `work`, which may leave the waker with the core, and delivers what it woke on this loop.
    pub(crate) fn with_waker<R>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Waker) -> R,
    ) -> (R, Fallible<()>) {
        self.waker.woken.store(false, Relaxed);
        wakeups::delivering(py, self.executor(), || work(&Waker::from(Arc::clone(&self.waker))))
    }

    /// What to sleep on until the waker is woken, or for `limit`. If it is `shielded`, cancelling the
    /// task does not end the sleep.
    pub(crate) fn nap<'py>(
        &mut self,
        py: Python<'py>,
        limit: Option<Duration>,
        shielded: bool,
    ) -> Fallible<Object<'py>> {
        let event_loop = self.wakeups.get().event_loop.bind(py);
        let nap;
        (nap, self.tidy_up) = if self.library == Library::ASYNCIO && limit.is_none() && !shielded {
            (asyncio::plain_nap(event_loop)?, None)
        } else {
            let arguments = (&self.wakeups, event_loop, limit.map(|it| it.as_secs_f64()), shielded);
            self.library.file(py)?.call_method1(intern!(py, "nap"), arguments)?.extract()?
        };
        self.waker.keep_nap(&nap);
        if self.waker.woken.load(Relaxed) {
            self.waker.end_nap(py)?;
        }
        Ok(nap)
    }

    /// Call when a nap is over, however it ended.
    pub(crate) fn get_up(&mut self, py: Python<'_>) -> PyResult<()> {
        self.waker.take_nap(py);
        self.tidy_up.take().map_or(Ok(()), |tidy_up| tidy_up.call0(py).map(drop))
    }

    /// For the collector.
    pub(crate) fn references(&self) -> [Option<&Py<PyAny>>; 2] {
        [Some(self.wakeups.as_any()), self.tidy_up.as_ref()]
    }
}
