//! What a task awaits to get into a region. It makes a future only if it has to sleep.

use std::sync::{Mutex, MutexGuard, TryLockError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use whenlock::raw::Terms;

use crate::cpython::awaitable::{Awaitable, Progress};
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::{self, Fallible, Object, methods};
use crate::lock::{Entrant, Purpose, Target};
use crate::loops::{Waiting, Wakeups, running};
use crate::region::{Entry, Limits};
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

impl Entering {
    #[inline]
    #[expect(clippy::new_ret_no_self, reason = "it lives in a Python object")]
    pub(super) fn new(entry: Object<'_>, purpose: Purpose) -> Fallible<Object<'_>> {
        class::instance(
            entry.py(),
            Self { entry: entry.unbind(), stage: Mutex::new(Stage::New(purpose)) },
        )
    }

    /// What the running task awaits to begin a block. Under trio that is a coroutine.
    #[inline]
    pub(super) fn for_block(entry: Object<'_>, entrant: Entrant) -> Fallible<Object<'_>> {
        let py = entry.py();
        let entering = Self::new(entry, Purpose::Enter(entrant))?;
        if running::is_trio(py)? {
            return Ok(running::trio_half(py)?.call_method1(intern!(py, "enter"), (entering,))?);
        }
        Ok(entering)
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
                return methods::counted(py, || go_on(py, waiting, &mut stage));
            }
            Stage::Over => return Err(misuse().into()),
        };
        methods::counted(py, || go_on(py, begin(entry, purpose)?, &mut stage))
    }

    fn interrupt(&self, py: Python<'_>, for_good: bool) -> Fallible<()> {
        let mut stage = self.stage().ok_or_else(misuse)?;
        methods::counted(py, || match std::mem::replace(&mut *stage, Stage::Over) {
            // It is awaited again, and keeps its place.
            Stage::Waiting(waiting) if waiting.is_returning() && !for_good => {
                *stage = Stage::Waiting(waiting);
                Ok(())
            }
            Stage::Waiting(mut waiting) => waiting.give_up(py),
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

fn begin(entry: &Object<'_>, purpose: Purpose) -> Fallible<Box<Waiting>> {
    let (wakeups, (target, terms, limits)) =
        (Wakeups::of_running_loop(entry.py())?, unpack(entry)?);
    Waiting::new(wakeups, target, purpose, terms, limits.token()).map(Box::new)
}

/// Takes one step, and puts `waiting` back into `stage` unless it is over.
fn go_on<'py>(
    py: Python<'py>,
    mut waiting: Box<Waiting>,
    stage: &mut Stage,
) -> Fallible<Progress<'py>> {
    let progress = waiting.step(py);
    match progress {
        Ok(Progress::Returns(_)) => {}
        Err(_) if !waiting.is_returning() => waiting.give_up(py)?,
        _ => *stage = Stage::Waiting(waiting),
    }
    progress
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
            Some(Stage::Waiting(waiting)) => waiting.visit(visit),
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
