//! How any thread wakes a task on an event loop, without the GIL.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, Weak};
use std::task::Wake;

use pyo3::prelude::*;
use pyo3::types::PyNone;
use pyo3::{PyTraverseError, PyVisit, intern};
use whenlock::raw::Executor;

use super::asyncio;
use super::bell::Bell;
use crate::cpython::{Fallible, Kept, Object, calls, lock, methods};

thread_local! {
    /// The loop for which this thread is [`delivering`], and what it has woken there.
    static OWN_LOOP: Cell<Executor> = const { Cell::new(Executor::UNKNOWN) };
    static WOKEN: RefCell<VecDeque<Arc<TaskWaker>>> = const { RefCell::new(VecDeque::new()) };
}

/// What a loop shares with the wakers of its tasks.
struct Channel {
    /// The loop's tasks stall or run together. Every wait keeps this address in use.
    executor: Executor,
    bell: Bell,
    /// The waits that the bell is for, and whether it has been rung.
    pending: Mutex<(Vec<Weak<TaskWaker>>, bool)>,
    /// Only attached threads take the lock, and no Python code runs under it.
    naps: Mutex<Naps>,
}

/// What each waiting task sleeps on, which keeps the task alive, and which of those slots are free.
type Naps = (Vec<Option<Py<PyAny>>>, Vec<usize>);

/// What wakes one wait.
pub(super) struct TaskWaker {
    channel: Arc<Channel>,
    /// Where its nap is, if it has one. Relaxed: it changes under the lock of the naps.
    slot: AtomicUsize,
    /// It was woken since the task last polled. A delivery that finds no nap leaves only this.
    /// Relaxed: it matters only after a delivery, which is ordered after the wake-up.
    pub(super) woken: AtomicBool,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Relaxed);
        // The list is gone if the thread is ending.
        if OWN_LOOP.get() == self.channel.executor && WOKEN.try_with(|_| ()).is_ok() {
            return WOKEN.with_borrow_mut(|woken| woken.push_back(self));
        }
        let (wakers, is_rung) = &mut *lock(&self.channel.pending);
        wakers.push(Arc::downgrade(&self));
        *is_rung = *is_rung || self.channel.bell.ring().is_ok();
    }
}

impl TaskWaker {
    const AWAKE: usize = usize::MAX;

    /// Has the next delivery end `nap`.
    pub(super) fn keep_nap(&self, nap: &Object<'_>) {
        let (slots, free) = &mut *lock(&self.channel.naps);
        let slot = free.pop().unwrap_or_else(|| {
            slots.push(None);
            slots.len() - 1
        });
        slots[slot] = Some(nap.clone().unbind());
        self.slot.store(slot, Relaxed);
    }

    pub(super) fn take_nap<'py>(&self, py: Python<'py>) -> Option<Object<'py>> {
        (self.slot.load(Relaxed) != Self::AWAKE).then_some(())?;
        let (slots, free) = &mut *lock(&self.channel.naps);
        let slot = self.slot.load(Relaxed);
        let nap = slots.get_mut(slot)?.take()?;
        free.push(slot);
        self.slot.store(Self::AWAKE, Relaxed);
        Some(nap.into_bound(py))
    }

    pub(super) fn end_nap(&self, py: Python<'_>) -> Fallible<()> {
        let Some(nap) = self.take_nap(py) else { return Ok(()) };
        let none = PyNone::get(py);
        let set = calls::call_method(&nap, intern!(py, "set_result"), Some(&none));
        Ok(set.map(drop).or_else(|it| methods::counted(py, || asyncio::ignore_if_done(py, it)))?)
    }
}

/// Runs `work` on the thread of `own_loop`, and delivers what it woke there without ringing the bell.
#[inline(always)]
pub(super) fn delivering<R>(
    py: Python<'_>,
    own_loop: Executor,
    work: impl FnOnce() -> R,
) -> (R, Fallible<()>) {
    OWN_LOOP.set(own_loop);
    let result = work();
    OWN_LOOP.set(Executor::UNKNOWN);
    let next = || WOKEN.try_with(|woken| woken.borrow_mut().pop_front()).ok()?;
    (result, end_naps(py, std::iter::from_fn(next)))
}

/// One failure, such as a signal handler's exception, must not lose the other wake-ups.
fn end_naps(py: Python<'_>, wakers: impl Iterator<Item = Arc<TaskWaker>>) -> Fallible<()> {
    wakers.map(|waker| waker.end_nap(py)).fold(Ok(()), Result::and)
}

/// One event loop's waiting tasks. The loop calls `deliver` when `fileno` is readable.
#[pyclass(frozen, weakref, name = "_Wakeups", module = "whenlock._native")]
pub(crate) struct Wakeups {
    channel: Arc<Channel>,
    /// Whatever stands for the loop in its library's file.
    pub(super) event_loop: Kept,
}

impl Wakeups {
    pub(super) fn executor(&self) -> Executor {
        self.channel.executor
    }

    pub(super) fn waker(&self) -> Arc<TaskWaker> {
        let (channel, slot) = (Arc::clone(&self.channel), TaskWaker::AWAKE.into());
        Arc::new(TaskWaker { channel, slot, woken: false.into() })
    }
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new(event_loop: Object<'_>) -> PyResult<Self> {
        let (executor, bell) = (Executor(event_loop.as_ptr().addr()), Bell::new()?);
        let channel = Channel { executor, bell, pending: Mutex::default(), naps: Mutex::default() };
        Ok(Self { channel: Arc::new(channel), event_loop: event_loop.into() })
    }

    fn fileno(&self) -> i64 {
        self.channel.bell.handle()
    }

    fn deliver(&self, py: Python<'_>) -> Fallible<()> {
        // In this order, so that a wake-up which comes too late for the list leaves the bell ringing.
        self.channel.bell.silence();
        let (wakers, _) = std::mem::take(&mut *lock(&self.channel.pending));
        end_naps(py, wakers.iter().filter_map(Weak::upgrade))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        lock(&self.channel.naps).0.iter().try_for_each(|nap| visit.call(nap))?;
        visit.call(&*self.event_loop)
    }
}
