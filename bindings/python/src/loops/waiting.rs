//! One wait on an event loop, as steps with a sleep between each and the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use pyo3::intern;
use pyo3::prelude::*;
use whenlock::CancelToken;
use whenlock::raw::Terms;

use super::running;
use super::wakeups::{TaskWaker, Wakeups};
use crate::cpython::awaitable::Progress;
use crate::cpython::{Fallible, Object, calls};
use crate::errors;
use crate::lock::{self, Polled, Purpose, Target, TaskWait};

pub(crate) struct Waiting {
    wait: TaskWait,
    waker: Arc<TaskWaker>,
    wakeups: Py<Wakeups>,
    has_begun: bool,
    /// Whether `wakeups` has a future under its waker's key.
    has_future: bool,
    /// The loop's handle for the time when it looks again unprompted.
    timer: Option<Py<PyAny>>,
}

impl Waiting {
    pub(crate) fn new(
        wakeups: Bound<'_, Wakeups>,
        target: Target<'_>,
        purpose: Purpose,
        terms: Terms<'_>,
        token: Option<&CancelToken>,
    ) -> Fallible<Self> {
        let executor = wakeups.get().executor();
        Ok(Self {
            wait: TaskWait::new(wakeups.py(), target, purpose, terms, token, executor)?,
            waker: wakeups.get().waker(),
            wakeups: wakeups.unbind(),
            has_begun: false,
            has_future: false,
            timer: None,
        })
    }

    /// Whether it is on its way back from a wait that failed, and has not arrived.
    pub(crate) fn is_returning(&self) -> bool {
        self.wait.is_returning()
    }

    /// It cannot once it has given up, or in the child of a fork.
    pub(super) fn can_go_on(&self) -> bool {
        self.wait.can_go_on()
    }

    /// For the collector.
    pub(crate) fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        self.wait.visit(visit);
        [Some(self.wakeups.as_any()), self.timer.as_ref()].into_iter().for_each(visit);
    }

    /// Tries to enter. If it cannot, it yields what to sleep on before the next step.
    pub(crate) fn step<'py>(&mut self, py: Python<'py>) -> Fallible<Progress<'py>> {
        self.end_sleep(py)?;
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let unprompted = !self.waker.woken.swap(false, Relaxed) && !is_first;
        let waker = Waker::from(Arc::clone(&self.waker));
        let (polled, delivered) =
            self.wakeups.get().delivering(py, || self.wait.poll(py, &waker, unprompted));
        match polled? {
            Polled::Inside(state) => {
                // The task is inside, so nothing may be raised at it now.
                delivered.unwrap_or_else(|error| lock::put_off(py, error));
                Ok(Progress::Returns(state))
            }
            Polled::Pending => delivered
                .and_then(|()| {
                    if self.wakeups.get().is_asyncio { self.future(py) } else { self.nap(py) }
                })
                .map(Progress::Yields)
                .map_err(Into::into),
            Polled::TimedOut => {
                delivered?;
                Err(errors::timed_out().into())
            }
        }
    }

    /// What to yield to asyncio: a future, or `None` to be resumed at the loop's next turn.
    fn future<'py>(&mut self, py: Python<'py>) -> PyResult<Object<'py>> {
        let wakeups = self.wakeups.get();
        let event_loop = wakeups.event_loop.bind(py);
        let future = if self.wait.is_returning() {
            running::asyncio_half(py)?.call_method1("uncancellable", (event_loop,))?
        } else {
            calls::call_method(event_loop, intern!(py, "create_future"), None)?
        };
        wakeups.futures.bind(py).set_item(self.waker.key, &future)?;
        self.has_future = true;
        if self.waker.woken.load(Relaxed) {
            return Ok(py.None().into_bound(py));
        }
        if let Some(patience) = self.wait.patience() {
            let alarm = (patience.as_secs_f64(), &future);
            self.timer = Some(
                running::asyncio_half(py)?.call_method1(intern!(py, "set_alarm"), alarm)?.unbind(),
            );
        }
        future.setattr(intern!(py, "_asyncio_future_blocking"), true)?;
        Ok(future)
    }

    /// What a greenlet, or a task of trio, calls `sleep` on.
    fn nap<'py>(&mut self, py: Python<'py>) -> PyResult<Object<'py>> {
        let (wakeups, patience) = (self.wakeups.get(), self.wait.patience());
        let arguments = (&self.wakeups, patience.map(|it| it.as_secs_f64()));
        let nap = wakeups.event_loop.bind(py).call_method1(intern!(py, "nap"), arguments)?;
        wakeups.futures.bind(py).set_item(self.waker.key, &nap)?;
        self.has_future = true;
        if self.waker.woken.load(Relaxed) {
            nap.call_method1(intern!(py, "set_result"), (py.None(),))?;
        }
        Ok(nap)
    }

    fn end_sleep(&mut self, py: Python<'_>) -> PyResult<()> {
        if std::mem::take(&mut self.has_future) {
            self.wakeups.get().futures.bind(py).del_item(self.waker.key)?;
        }
        self.timer
            .take()
            .map_or(Ok(()), |timer| timer.call_method0(py, intern!(py, "cancel")).map(drop))
    }

    pub(crate) fn give_up(&mut self, py: Python<'_>) -> Fallible<()> {
        // The collector may be doing this on any thread, so what it wakes rings the loop's bell.
        self.wait.abandon(py);
        Ok(self.end_sleep(py)?)
    }
}
