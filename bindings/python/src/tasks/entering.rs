//! What a task awaits to get into a region. It makes a future only if it has to sleep.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::task::Waker;

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use whenlock::raw::Terms;

use super::wakeups::{TaskWaker, Wakeups};
use crate::cpython::awaitable::{Awaitable, Progress};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::{self, Fallible, Object, calls, methods};
use crate::errors;
use crate::lock::{self, Polled, Purpose, Target, TaskWait};
use crate::region::{Entry, Limits, asyncio};
use crate::several::{Choice, JointEntry};

pub(super) struct Entering {
    /// An `Entry`, a `JointEntry` or a `Choice`.
    entry: Py<PyAny>,
    /// It is locked while a step runs.
    stage: Mutex<Stage>,
}

enum Stage {
    New(Purpose),
    Waiting(Box<Waiting>),
    Over,
}

struct Waiting {
    wait: TaskWait,
    waker: Arc<TaskWaker>,
    wakeups: Py<Wakeups>,
    /// Whether `wakeups` has a future under its waker's key.
    has_future: bool,
    /// The loop's handle for the time when it looks again unprompted.
    timer: Option<Py<PyAny>>,
}

impl Entering {
    #[inline]
    #[expect(clippy::new_ret_no_self, reason = "it lives in a Python object")]
    pub(super) fn new(entry: Object<'_>, purpose: Purpose) -> Fallible<Object<'_>> {
        class::instance(
            entry.py(),
            Self { entry: entry.unbind(), stage: Mutex::new(Stage::New(purpose)) },
        )
    }

    #[inline]
    fn stage(&self) -> Option<MutexGuard<'_, Stage>> {
        match self.stage.try_lock() {
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            locked => locked.ok(),
        }
    }
}

fn misuse() -> PyErr {
    PyRuntimeError::new_err("this entry is being awaited already, or has been")
}

impl Awaitable for Entering {
    #[inline]
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>> {
        let (mut stage, entry) = (self.stage().ok_or_else(misuse)?, self.entry.bind(py));
        let purpose = match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::New(Purpose::Enter(entrant)) => match Entry::class().find_in(entry) {
                Some(entry) => match entry.lock().try_enter_task(
                    py,
                    entrant,
                    &entry.condition,
                    entry.terms(),
                )? {
                    Ok(state) => return Ok(Progress::Returns(state)),
                    Err(entrant) => Purpose::Enter(entrant),
                },
                None => Purpose::Enter(entrant),
            },
            Stage::New(purpose) => purpose,
            Stage::Waiting(waiting) => {
                return methods::counted(py, || waiting.go_on(py, false, &mut stage));
            }
            Stage::Over => return Err(misuse().into()),
        };
        methods::counted(py, || Waiting::begin(py, entry, purpose)?.go_on(py, true, &mut stage))
    }

    fn interrupt(&self, py: Python<'_>, for_good: bool) -> Fallible<()> {
        let mut stage = self.stage().ok_or_else(misuse)?;
        methods::counted(py, || match std::mem::replace(&mut *stage, Stage::Over) {
            // It is awaited again, and keeps its place.
            Stage::Waiting(waiting) if waiting.wait.is_returning() && !for_good => {
                *stage = Stage::Waiting(waiting);
                Ok(())
            }
            Stage::Waiting(waiting) => waiting.give_up(py),
            _ => Ok(()),
        })
    }
}

fn unpack<'a>(entry: &'a Object<'_>) -> PyResult<(Target<'a>, Terms<'a>, &'a Limits)> {
    if let Some(entry) = Entry::class().find_in(entry) {
        return Ok((Target::One(entry.lock(), &entry.condition), entry.terms(), &entry.limits));
    }
    let (target, parts) = match Choice::class().find_in(entry) {
        Some(Choice { parts, conditions }) => (Target::Any(&parts.locks, conditions), parts),
        None => {
            let JointEntry { parts, guard } = JointEntry::class().value_in(entry)?;
            (Target::All(&parts.locks, guard), parts)
        }
    };
    Ok((target, parts.limits.terms(), &parts.limits))
}

impl Waiting {
    fn begin(py: Python<'_>, entry: &Object<'_>, purpose: Purpose) -> Fallible<Box<Self>> {
        let (wakeups, (target, terms, limits)) = (Wakeups::of_running_loop(py)?, unpack(entry)?);
        let executor = wakeups.get().executor();
        let wait = TaskWait::new(py, target, purpose, terms, limits.token(), executor)?;
        Ok(Box::new(Self {
            wait,
            waker: wakeups.get().waker(),
            wakeups: wakeups.unbind(),
            has_future: false,
            timer: None,
        }))
    }

    /// Takes one step, and goes back into `stage` unless it is over.
    fn go_on<'py>(
        mut self: Box<Self>,
        py: Python<'py>,
        is_first: bool,
        stage: &mut Stage,
    ) -> Fallible<Progress<'py>> {
        let progress = self.step(py, is_first);
        match progress {
            Ok(Progress::Returns(_)) => {}
            Err(_) if !self.wait.is_returning() => self.give_up(py)?,
            _ => *stage = Stage::Waiting(self),
        }
        progress
    }

    fn step<'py>(&mut self, py: Python<'py>, is_first: bool) -> Fallible<Progress<'py>> {
        self.end_sleep(py)?;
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
                .and_then(|()| self.begin_sleep(py))
                .map(Progress::Yields)
                .map_err(Into::into),
            Polled::TimedOut => {
                delivered?;
                Err(errors::timed_out().into())
            }
        }
    }

    /// What to yield to the task: a future, or `None` to be resumed at the loop's next turn.
    fn begin_sleep<'py>(&mut self, py: Python<'py>) -> PyResult<Object<'py>> {
        let wakeups = self.wakeups.get();
        let event_loop = wakeups.event_loop.bind(py);
        let future = if self.wait.is_returning() {
            asyncio::coroutines(py)?.call_method1("uncancellable", (event_loop,))?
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
                asyncio::coroutines(py)?.call_method1(intern!(py, "set_alarm"), alarm)?.unbind(),
            );
        }
        future.setattr(intern!(py, "_asyncio_future_blocking"), true)?;
        Ok(future)
    }

    fn end_sleep(&mut self, py: Python<'_>) -> PyResult<()> {
        if std::mem::take(&mut self.has_future) {
            self.wakeups.get().futures.bind(py).del_item(self.waker.key)?;
        }
        self.timer
            .take()
            .map_or(Ok(()), |timer| timer.call_method0(py, intern!(py, "cancel")).map(drop))
    }

    fn give_up(mut self: Box<Self>, py: Python<'_>) -> Fallible<()> {
        // The collector may be doing this on any thread, so what it wakes goes through the loop's pipe.
        self.wait.abandon(py);
        Ok(self.end_sleep(py)?)
    }
}

impl Contents for Entering {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Entering> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        visit(Some(&self.entry));
        // If it is locked then a step is running, and nothing here is garbage.
        match self.stage().as_deref() {
            Some(Stage::New(purpose)) => visit(purpose.reference()),
            Some(Stage::Waiting(waiting)) => {
                let own = [Some(waiting.wakeups.as_any()), waiting.timer.as_ref()];
                waiting.wait.visit(visit);
                own.into_iter().for_each(visit);
            }
            _ => {}
        }
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        match self.stage.into_inner() {
            Ok(Stage::Over) => {}
            unfinished => methods::counted(py, || drop(unfinished)),
        }
        cpython::release(self.entry.into_bound(py));
    }
}
