//! The steps of a task's wait. Only a coroutine can await, so `whenlock/_tasks.py` sequences them.

mod wakeups;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::Error;

use self::wakeups::TaskWaker;
pub(crate) use self::wakeups::Wakeups;
use crate::cpython::class::Contents;
use crate::cpython::with::Block;
use crate::cpython::{Fallible, Kept, Object};
use crate::lock::{Polled, Purpose, TaskHold, TaskWait};
use crate::region::{Entry, Region, coroutines};

/// A [`Block`] on its way through a coroutine.
type PackedBlock = (usize, usize);

fn unpack((manager, statement): PackedBlock) -> Block {
    Block { manager, statement }
}

/// One task's attempt to enter.
#[pyclass(frozen, name = "_Attempt", module = "whenlock._native")]
pub(crate) struct Attempt {
    wait: Mutex<TaskWait>,
    waker: Arc<TaskWaker>,
    /// It keeps the region and the token from the collector.
    entry: Kept,
}

impl Attempt {
    fn of(object: &Object<'_>, purpose: Purpose, wakeups: &Wakeups) -> Fallible<Self> {
        let (py, entry) = (object.py(), Entry::class().value_in(object)?);
        let (terms, token) = (entry.terms(), entry.limits.token());
        let wait = TaskWait::new(py, entry.lock(), purpose, &entry.condition, terms, token)?;
        Ok(Self { wait: Mutex::new(wait), waker: wakeups.waker(), entry: object.clone().into() })
    }

    fn wait(&self, py: Python<'_>) -> MutexGuard<'_, TaskWait> {
        self.wait.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Attempt {
    #[new]
    fn new(
        entry: &Object<'_>,
        task: Py<PyAny>,
        block: PackedBlock,
        generator: Option<usize>,
        wakeups: &Wakeups,
    ) -> Fallible<Self> {
        Self::of(entry, Purpose::Enter { task, block: unpack(block), generator }, wakeups)
    }

    /// Where its future goes in its loop's `futures`.
    #[getter]
    fn key(&self) -> usize {
        self.waker.key
    }

    /// `(state,)` if the task is inside, and `None` if it has to wait.
    fn poll<'py>(&self, py: Python<'py>, timer_fired: bool) -> Fallible<Option<(Object<'py>,)>> {
        self.waker.woken.store(false, Relaxed);
        let polled = self.wait(py).poll(py, &Waker::from(Arc::clone(&self.waker)), timer_fired)?;
        match polled {
            Polled::Inside(state) => Ok(Some((state,))),
            Polled::Pending => Ok(None),
            Polled::TimedOut => {
                let message = (Error::Timeout.to_string(),);
                let error = coroutines::module(py)?.call_method1("Timeout", message)?;
                Err(PyErr::from_value(error).into())
            }
        }
    }

    /// The seconds until the task should poll without being woken. Ask once its future is in place.
    fn patience(&self, py: Python<'_>) -> Option<f64> {
        if self.waker.woken.load(Relaxed) {
            return Some(0.0);
        }
        self.wait(py).patience().map(|left| left.as_secs_f64())
    }

    /// Gives up, if it is still waiting.
    fn abandon(&self, py: Python<'_>) {
        self.wait(py).abandon(py);
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&*self.entry)?;
        // If it is locked then a method is running, and nothing here is garbage.
        self.wait.try_lock().map_or(Ok(()), |wait| wait.traverse(&visit))
    }

    fn __clear__(&self, py: Python<'_>) {
        self.abandon(py);
    }
}

/// A task's hold, for a wait from inside. Each method takes an entry into the same region.
#[pyclass(frozen, name = "_Hold", module = "whenlock._native")]
pub(crate) struct Hold(TaskHold);

#[pymethods]
impl Hold {
    /// The hold with which the running task is inside, if it is.
    #[staticmethod]
    fn of_caller(entry: &Object<'_>) -> Fallible<Option<Self>> {
        let lock = Entry::class().value_in(entry)?.lock();
        Ok(lock.callers_hold(entry.py(), &coroutines::Asyncio)?.map(Self))
    }

    /// `(state,)` if it need not step out.
    fn test<'py>(&self, entry: &Object<'py>) -> Fallible<Option<(Object<'py>,)>> {
        let (py, entry) = (entry.py(), Entry::class().value_in(entry)?);
        let state = entry.lock().test_inside(py, self.0, &entry.condition, entry.terms())?;
        Ok(state.map(|state| (state,)))
    }

    fn step_out(&self, entry: &Object<'_>, wakeups: &Wakeups) -> Fallible<()> {
        let (py, lock) = (entry.py(), Entry::class().value_in(entry)?.lock());
        wakeups.delivering(py, || lock.step_out(py, self.0))
    }

    /// Whether it has stepped out, and its block has not ended.
    fn is_out(&self, entry: &Object<'_>) -> PyResult<bool> {
        Ok(Entry::class().value_in(entry)?.lock().is_out(self.0))
    }

    /// An attempt to come back when the entry's condition holds.
    fn resuming(&self, entry: &Object<'_>, wakeups: &Wakeups) -> Fallible<Attempt> {
        Attempt::of(entry, Purpose::Resume(self.0), wakeups)
    }

    /// An attempt to come back whatever the state.
    fn returning(&self, entry: &Object<'_>, wakeups: &Wakeups) -> Fallible<Attempt> {
        Attempt::of(entry, Purpose::Return(self.0), wakeups)
    }
}

/// Ends an `async with` block.
#[pyfunction]
#[pyo3(name = "_leave")]
pub(crate) fn leave(
    region: &Region,
    task: &Object<'_>,
    block: PackedBlock,
    wakeups: Option<&Wakeups>,
) -> Fallible<()> {
    let leave = || region.lock.exit_task(task, unpack(block));
    wakeups.map_or_else(leave, |wakeups| wakeups.delivering(task.py(), leave))
}
