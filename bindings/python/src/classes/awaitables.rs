//! What a task awaits to enter and to leave. A statement awaits these at once, so they need not be
//! coroutines, and they make a future only to sleep.

use std::sync::{Mutex, MutexGuard, TryLockError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use super::managers;
use crate::callers::Library;
use crate::cpython::awaitable::{self, Awaitable, Progress};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::{self, Fallible, Object, methods};
use crate::lock::{Begun, Purpose, Shape, Step, Waiter};

pub(super) fn define(py: Python<'_>) -> PyResult<()> {
    awaitable::define::<Wait>(py, c"whenlock._native._Wait")?;
    awaitable::define::<Left>(py, c"whenlock._native._Left")
}

/// What the running task of `library` awaits to get inside through `manager`.
#[inline]
pub(super) fn wait(
    manager: Object<'_>,
    library: Library,
    purpose: Purpose,
) -> Fallible<Object<'_>> {
    let (py, stage) = (manager.py(), Mutex::new(Stage::New));
    library
        .finish(class::instance(py, Wait { manager: manager.unbind(), library, purpose, stage })?)
}

/// What a statement awaits once it has left.
#[inline]
pub(super) fn left(py: Python<'_>) -> Fallible<Object<'_>> {
    static LEFT: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    Ok(LEFT.get_or_try_init(py, || class::instance(py, Left).map(Bound::unbind))?.bind(py).clone())
}

struct Wait {
    manager: Py<PyAny>,
    library: Library,
    purpose: Purpose,
    /// It is locked while a step runs.
    stage: Mutex<Stage>,
}

enum Stage {
    New,
    Waiting(Box<Waiter>),
    Over,
}

fn misuse() -> PyErr {
    PyRuntimeError::new_err("this entry is being awaited already, or has been")
}

impl Wait {
    #[inline]
    fn stage(&self) -> Option<MutexGuard<'_, Stage>> {
        match self.stage.try_lock() {
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            locked => locked.ok(),
        }
    }
}

/// Takes one step, and puts `waiter` back into `stage` unless it is over.
fn go_on<'py>(
    py: Python<'py>,
    mut waiter: Box<Waiter>,
    stage: &mut Stage,
) -> Fallible<Progress<'py>> {
    Ok(match waiter.step(py)? {
        Step::Inside(arm, state) if waiter.shape == Shape::AnyRegion => {
            Progress::Returns((arm, state).into_pyobject(py)?.into_any())
        }
        Step::Inside(_, given) => Progress::Returns(given),
        Step::Sleeps(nap) => {
            *stage = Stage::Waiting(waiter);
            Progress::Yields(nap)
        }
    })
}

impl Awaitable for Wait {
    #[inline]
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>> {
        let mut stage = self.stage().ok_or_else(misuse)?;
        let waiter = match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::New => {
                let call = managers::call_of(self.manager.bind(py))?;
                match call.begin(py, self.library, &self.purpose)? {
                    Begun::Inside(state) => return Ok(Progress::Returns(state)),
                    Begun::Waits(waiter) => waiter,
                }
            }
            Stage::Waiting(waiter) => waiter,
            Stage::Over => return Err(misuse().into()),
        };
        methods::counted(py, || go_on(py, waiter, &mut stage))
    }

    fn throw<'py>(&self, py: Python<'py>, error: PyErr) -> Fallible<Object<'py>> {
        let mut stage = self.stage().ok_or_else(misuse)?;
        methods::counted(py, || {
            let Stage::Waiting(mut waiter) = std::mem::replace(&mut *stage, Stage::Over) else {
                return Err(error.into());
            };
            waiter.interrupt(py, error)?;
            match go_on(py, waiter, &mut stage)? {
                Progress::Yields(nap) => Ok(nap),
                Progress::Returns(_) => unreachable!("an interrupted wait ends in its exception"),
            }
        })
    }

    fn close(&self, py: Python<'_>) -> Fallible<()> {
        let mut stage = self.stage().ok_or_else(misuse)?;
        methods::counted(py, || match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::Waiting(mut waiter) => waiter.give_up(py),
            _ => Ok(()),
        })
    }
}

impl Contents for Wait {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Wait> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        [Some(&self.manager), self.purpose.reference()].into_iter().for_each(&mut *visit);
        // If it is locked then a step is running, and nothing here is garbage.
        if let Some(Stage::Waiting(waiter)) = self.stage().as_deref() {
            waiter.visit(visit);
        }
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        match self.stage.into_inner() {
            Ok(Stage::Over) if self.purpose.reference().is_none() => {}
            stage => methods::counted(py, || drop((stage, self.purpose))),
        }
        cpython::release(self.manager.into_bound(py));
    }
}

struct Left;

impl Contents for Left {
    #[inline]
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Left> = Class::new();
        &CLASS
    }

    fn visit(&self, _: &mut impl FnMut(Option<&Py<PyAny>>)) {}

    fn release(self, _: Python<'_>) {}
}

impl Awaitable for Left {
    #[inline]
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>> {
        Ok(Progress::Returns(py.None().into_bound(py)))
    }
}
