//! What a call asks for, and what it makes of the core's answer.

use std::sync::Arc;

use pyo3::prelude::*;
use whenlock::raw::{Mode, Outcome, RawOptions};
use whenlock::{CancelToken, Error};

use super::holds::{Entrant, Hold, Kind};
use super::request::{self, PyRequest};
use super::state::{self, Lock};
use crate::callers::host;
use crate::cpython::{self, Fallible, Object};
use crate::errors;
use crate::guards::Condition;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// One region and one condition. It gives the state.
    One,
    /// Several regions together, and one guard. It gives a tuple of their states.
    All,
    /// One of several regions, each with a condition of its own. It gives that region's state.
    AnyRegion,
    /// One region, and any of several guards. It gives the state.
    AnyGuard,
}

#[derive(Clone, Copy)]
pub(crate) struct Call<'a> {
    pub(crate) shape: Shape,
    /// There is at least one.
    pub(crate) locks: &'a [Arc<Lock>],
    /// Likewise. Each is an *arm*.
    pub(crate) conditions: &'a [Condition],
    pub(crate) options: RawOptions<'a>,
    /// The one that `options` borrows.
    pub(crate) token: Option<&'a CancelToken>,
}

/// Why a task or a greenlet wants to enter.
pub(crate) enum Purpose {
    /// To begin a block.
    Enter(Entrant),
    /// To go on after a wait from inside.
    Resume(Hold),
}

impl Purpose {
    pub(super) fn kind_and_name(&self) -> (Kind, usize) {
        match *self {
            Self::Enter(Entrant { kind, name, .. }) | Self::Resume(Hold { kind, name, .. }) => {
                (kind, name)
            }
        }
    }

    /// For the collector.
    pub(crate) fn reference(&self) -> Option<&Py<PyAny>> {
        if let Self::Enter(entrant) = self { entrant.reference() } else { None }
    }
}

/// What the core said, with the arm that it is about.
pub(super) type Answer = Result<(usize, Outcome), Error>;

impl Shape {
    /// Which of a call's regions `arm` is about, unless it is about them all.
    #[inline(always)]
    pub(super) fn region_of(self, arm: usize) -> Option<usize> {
        match self {
            Self::One | Self::AnyGuard => Some(0),
            Self::All => None,
            Self::AnyRegion => Some(arm),
        }
    }

    /// Those of a call's `locks` that `arm` is about.
    #[inline(always)]
    pub(super) fn of_arm(self, locks: &[Arc<Lock>], arm: usize) -> &[Arc<Lock>] {
        if self == Self::AnyRegion { &locks[arm..=arm] } else { locks }
    }

    /// The arm and what it gives, for a call that the core has answered, or else the most urgent reason
    /// why not.
    ///
    /// # Safety
    ///
    /// `answer` is what the core has just said of `locks`. `raised` has what their guards raised.
    #[inline(always)]
    pub(super) unsafe fn conclude<'py>(
        self,
        py: Python<'py>,
        locks: &[Arc<Lock>],
        raised: Fallible<()>,
        answer: Answer,
    ) -> Fallible<(usize, Object<'py>)> {
        host::check_interruption()?;
        raised?;
        let (arm, outcome) = answer.map_err(|error| explain(error, locks))?;
        // SAFETY: with `Inside` the caller holds the arm's regions.
        let given = unsafe {
            match outcome {
                Outcome::Inside if self == Self::All => request::states(py, locks)?.into_any(),
                Outcome::Inside => self.of_arm(locks, arm)[0].state_for_body(py)?,
                Outcome::Broken => return Err(state::broken_invariant().into()),
                _ => {
                    unreachable!("Python delegates nothing, and a failure comes with an exception")
                }
            }
        };
        Ok((arm, given))
    }

    /// [`conclude`](Self::conclude) for an entry, which has `record` note the holds, or else leaves.
    ///
    /// # Safety
    ///
    /// As for `conclude`. If it has entered, the holds are in `mode`, and are a task's if `is_task` and
    /// otherwise this thread's. `record` notes all of them or none.
    #[inline(always)]
    pub(super) unsafe fn admit<'py>(
        self,
        py: Python<'py>,
        locks: &[Arc<Lock>],
        (mode, is_task): (Mode, bool),
        (raised, answer): (Fallible<()>, Answer),
        record: impl FnOnce(&[Arc<Lock>]) -> Fallible<()>,
    ) -> Fallible<(usize, Object<'py>)> {
        // SAFETY: the caller's promise.
        let mut admitted = unsafe { self.conclude(py, locks, raised, answer) };
        if let Ok((arm, _)) = admitted
            && let Err(refusal) = record(self.of_arm(locks, arm))
        {
            admitted = Err(refusal);
        }
        if let (Err(_), Ok((arm, Outcome::Inside))) = (&admitted, answer) {
            // SAFETY: it has just entered these, and has no record of them.
            last_first(py, self.of_arm(locks, arm), |lock| unsafe {
                if is_task { lock.leave_task(py, mode) } else { lock.leave(py, mode) }
            })?;
        }
        admitted
    }
}

impl<'a> Call<'a> {
    /// The request of `arm`, for as long as this thread is in the core.
    #[inline(always)]
    pub(super) fn request(self, arm: usize) -> PyRequest<&'a [Arc<Lock>], &'a Condition> {
        PyRequest::of_thread(self.locks, self.shape.region_of(arm), &self.conditions[arm])
    }

    /// Call before any entry, with the step that each region needs for it.
    #[inline(always)]
    pub(super) fn prepare(self, step: impl Fn(&Lock) -> Fallible<()>) -> Fallible<()> {
        if self.shape == Shape::One {
            return step(&self.locks[0]);
        }
        self.locks.iter().try_for_each(|lock| {
            // The core takes a region that a fork has spoilt for closed, so a choice would skip it.
            if lock.memory.is_orphaned() {
                return Err(errors::from_core(Error::Closed, &lock.memory).into());
            }
            step(lock)
        })
    }
}

/// The exception for `error`, which speaks of the region that it is due to.
#[cold]
pub(super) fn explain(error: Error, locks: &[Arc<Lock>]) -> PyErr {
    let is_cause = |lock: &&Arc<Lock>| error == Error::Unsupported && !lock.has_tasks();
    errors::from_core(error, &locks.iter().find(is_cause).unwrap_or(&locks[0]).memory)
}

/// Leaves each of `locks` as nested blocks would end, whatever the earlier ones raise.
#[inline(always)]
pub(crate) fn last_first<'a>(
    py: Python<'_>,
    locks: &'a [Arc<Lock>],
    mut leave: impl FnMut(&'a Lock) -> Fallible<()>,
) -> Fallible<()> {
    if let [only] = locks {
        return leave(only);
    }
    let mut outcome = Ok(());
    for lock in locks.iter().rev() {
        outcome = cpython::finally(py, outcome, leave(lock));
    }
    outcome
}
