//! The core's three kinds of task waiter, behind one front.

use std::sync::Arc;
use std::task::{Poll, Waker};

use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{Mode, Outcome, TaskAll, TaskChoice, TaskEntry, Terms, Timeout};

use super::host::Thread;
use super::request::PyRequest;
use super::{Condition, Lock, Locks, Purpose};
use crate::cpython::{Fallible, Object};

/// Where a task wants to be. Each says what it is given there.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    /// The state.
    One(&'a Arc<Lock>, &'a Condition),
    /// A tuple of all the states.
    All(&'a Locks, &'a Condition),
    /// The index of one region whose own condition holds, and its state.
    Any(&'a Locks, &'a [Condition]),
}

impl<'a> Target<'a> {
    pub(crate) fn locks(self) -> &'a [Arc<Lock>] {
        match self {
            Self::One(lock, _) => std::slice::from_ref(lock),
            Self::All(locks, _) | Self::Any(locks, _) => locks,
        }
    }
}

type Owned<L> = PyRequest<L, Condition>;

pub(super) enum Attempt {
    One(Arc<Lock>, TaskEntry<Owned<Arc<Lock>>>),
    All(Locks, Owned<Locks>, Box<TaskAll>),
    Any(Locks, TaskChoice<Owned<Arc<Lock>>>),
}

/// What the core said. Only a choice has an index other than 0.
pub(super) type Ending = Result<(usize, Outcome), Error>;

impl Attempt {
    pub(super) fn new(py: Python<'_>, target: Target<'_>, purpose: &Purpose) -> Fallible<Self> {
        let request = |lock, it: &Condition| PyRequest::of_task(Arc::clone(lock), it.clone_ref(py));
        Ok(match (target, purpose) {
            (Target::One(lock, _), Purpose::Return(_)) => {
                Self::One(Arc::clone(lock), TaskEntry::new(request(lock, &Condition::ALWAYS), true))
            }
            (Target::One(lock, condition), _) => {
                Self::One(Arc::clone(lock), TaskEntry::new(request(lock, condition), false))
            }
            (Target::All(locks, guard), Purpose::Enter(entrant)) => {
                locks.prepare(|lock| lock.prepare_for_task(py, entrant))?;
                let request = PyRequest::of_task(locks.clone(), guard.clone_ref(py));
                Self::All(locks.clone(), request, Box::default())
            }
            (Target::Any(locks, conditions), Purpose::Enter(entrant)) => {
                assert_eq!(locks.len(), conditions.len());
                locks.prepare(|lock| lock.prepare_for_task(py, entrant))?;
                let requests = locks.iter().zip(conditions).map(|(lock, it)| request(lock, it));
                Self::Any(locks.clone(), TaskChoice::new(requests))
            }
            _ => unreachable!("a wait from inside is on one region"),
        })
    }

    /// # Safety
    ///
    /// Every call has the same terms, and the last is a ready poll or an [`abandon`](Self::abandon).
    pub(super) unsafe fn poll(
        &mut self,
        py: Python<'_>,
        terms: Terms<'_>,
        waker: &Waker,
    ) -> Poll<Ending> {
        let (host, only) = (&Thread::new(py), |outcome| (0, outcome));
        // SAFETY: the caller's promise. Each request was made for its regions, and owns what it uses.
        unsafe {
            match self {
                Self::One(lock, core) => core.poll(&lock.memory, terms, waker, host).map_ok(only),
                Self::All(locks, request, core) => {
                    core.poll(&locks.regions(), request, terms, waker, host).map_ok(only)
                }
                Self::Any(locks, core) => core.poll(&locks.regions(), terms, waker, host),
            }
        }
    }

    /// Records a task that has entered, and gives it what its [`Target`] says, or the reason why not.
    ///
    /// # Safety
    ///
    /// `ending` is an error, or is from a poll in `mode` that was just made.
    pub(super) unsafe fn admit<'py>(
        &self,
        py: Python<'py>,
        purpose: Purpose,
        mode: Mode,
        ending: Ending,
    ) -> Fallible<Object<'py>> {
        let result = ending.map(|(_, outcome)| outcome);
        // SAFETY: the caller's promise.
        unsafe {
            match (self, purpose) {
                (Self::One(lock, core), purpose) => {
                    lock.admit(py, purpose, mode, core.request().finish(py), result)
                }
                (Self::All(locks, request, _), Purpose::Enter(entrant)) => {
                    locks.admit_task(py, &entrant, request.finish(py), result)
                }
                (Self::All(..), _) => unreachable!("`new` has refused it"),
                (Self::Any(locks, core), purpose) => {
                    let (index, result) = locks.arm_of(ending);
                    let guard = core.request(index).finish(py);
                    let state = locks[index].admit(py, purpose, mode, guard, result)?;
                    Ok((index, state).into_pyobject(py)?.into_any())
                }
            }
        }
    }

    /// # Safety
    ///
    /// These are the terms that it was polled with.
    pub(super) unsafe fn abandon(&mut self, py: Python<'_>, terms: Terms<'_>) {
        let host = &Thread::new(py);
        // SAFETY: the caller's promise, and these are its regions.
        unsafe {
            match self {
                Self::One(lock, core) => core.abandon(&lock.memory, terms, host),
                Self::All(locks, _, core) => core.abandon(&locks.regions(), terms, host),
                Self::Any(locks, core) => core.abandon(&locks.regions(), terms, host),
            }
        }
    }

    pub(super) fn patience(&self) -> Timeout {
        match self {
            Self::One(lock, core) => core.patience(&lock.memory),
            Self::All(locks, _, core) => core.patience(&locks.regions()),
            Self::Any(locks, core) => core.patience(&locks.regions()),
        }
    }

    pub(super) fn look_again(&mut self) {
        match self {
            Self::One(lock, core) => core.look_again(&lock.memory),
            Self::All(locks, _, core) => core.look_again(&locks.regions()),
            Self::Any(locks, core) => core.look_again(&locks.regions()),
        }
    }

    /// For the collector.
    pub(super) fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        match self {
            Self::One(_, core) => core.request().references().into_iter().for_each(visit),
            Self::All(_, request, _) => request.references().into_iter().for_each(visit),
            Self::Any(locks, core) => {
                (0..locks.len()).flat_map(|index| core.request(index).references()).for_each(visit)
            }
        }
    }
}
