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
use crate::lock::{Begun, Purpose, Shape, Waiter};

pub(super) fn define(py: Python<'_>) -> PyResult<()> {
    awaitable::define::<Wait>(py, c"whenlock._native._Wait")
}

/// What the running task of `library` awaits to get inside through `manager`.
#[inline]
pub(super) fn wait(
    manager: Object<'_>,
    library: Library,
    purpose: Purpose,
) -> Fallible<Object<'_>> {
    let (py, entry) = (manager.py(), Some((manager.unbind(), library, purpose)));
    library.finish(class::instance(py, Wait { entry, stage: Mutex::new(Stage::New) })?)
}

/// What a statement awaits once it has left.
#[inline]
pub(super) fn left(py: Python<'_>) -> Fallible<Object<'_>> {
    static LEFT: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

    let make = || class::instance(py, Wait { entry: None, stage: Mutex::new(Stage::Over) });
    Ok(LEFT.get_or_try_init(py, || make().map(Bound::unbind))?.bind(py).clone())
}

struct Wait {
    /// The manager to enter through, and for whom. After an exit there is nothing to wait for.
    entry: Option<(Py<PyAny>, Library, Purpose)>,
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
    let progress = waiter.step(py)?;
    match progress {
        Progress::Returns(state) if waiter.shape == Shape::AnyRegion => {
            return Ok(Progress::Returns((waiter.chosen, state).into_pyobject(py)?.into_any()));
        }
        Progress::Returns(_) => {}
        Progress::Yields(_) => *stage = Stage::Waiting(waiter),
    }
    Ok(progress)
}

impl Awaitable for Wait {
    #[inline]
    fn resume<'py>(&self, py: Python<'py>) -> Fallible<Progress<'py>> {
        let Some((manager, library, purpose)) = &self.entry else {
            return Ok(Progress::Returns(py.None().into_bound(py)));
        };
        let mut stage = self.stage().ok_or_else(misuse)?;
        let waiter = match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::New => {
                match managers::call_of(manager.bind(py))?.begin(py, *library, purpose)? {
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
        let Some((manager, _, purpose)) = &self.entry else { return };
        [Some(manager), purpose.reference()].into_iter().for_each(&mut *visit);
        // If it is locked then a step is running, and nothing here is garbage.
        if let Some(Stage::Waiting(waiter)) = self.stage().as_deref() {
            waiter.visit(visit);
        }
    }

    #[inline]
    fn release(self, py: Python<'_>) {
        let Some((manager, _, purpose)) = self.entry else { return };
        match self.stage.into_inner() {
            Ok(Stage::Over) if purpose.reference().is_none() => {}
            stage => methods::counted(py, || drop((stage, purpose))),
        }
        cpython::release(manager.into_bound(py));
    }
}
