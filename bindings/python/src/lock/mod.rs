//! A core region with Python state. Every unsafe call of the core is here, behind a safe front.
//!
//! What makes the front safe is that a [`Lock`] knows who holds it: `thread_holds` and `task_holds`
//! have the records, and nothing leaves or touches the state without one.

mod attempt;
mod condition;
mod dump;
mod field;
pub(crate) mod fork;
pub(crate) mod gevent;
mod greenlet_fork;
mod greenlets;
mod host;
mod identity;
mod invariant;
mod leftovers;
mod memory;
mod namesakes;
mod place;
mod request;
mod several;
mod task_holds;
mod task_wait;
mod tasks;
mod thread_holds;
mod thread_serial;
mod threads;
mod views;

use std::cell::UnsafeCell;
use std::sync::Arc;

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{Mode, Outcome, RawRegion, Role, Settings};
use whenlock::{Engine, Error};

pub(crate) use self::attempt::Target;
pub(crate) use self::condition::{Condition, call_body, callable};
pub(crate) use self::field::Field;
pub(crate) use self::host::{init, put_off, sleep_on};
pub(crate) use self::memory::Memory;
pub(crate) use self::several::Locks;
pub(crate) use self::task_holds::{Entrant, TaskHold, TaskName};
use self::task_holds::{Kind, TaskHolds};
pub(crate) use self::task_wait::{Polled, TaskWait};
pub(crate) use self::tasks::{Caller, Purpose};
use self::thread_holds::ThreadHolds;
use self::views::Views;
use crate::cpython::{self, Fallible, Kept, Object};
use crate::errors;

pub(crate) struct Lock {
    /// It is dropped first, so that nothing finds a lock that is partly gone.
    listing: greenlet_fork::Listing,
    memory: Memory,
    state: UnsafeCell<Kept>,
    /// If the region is shared. Its `state` is then the read-only view that guards get copies of.
    views: Option<Views>,
    threads: ThreadHolds,
    tasks: TaskHolds,
    invariant: Option<Kept>,
    /// What keeps an adopted region alive. These are dropped after `memory`.
    owners: Vec<Kept>,
}

// SAFETY: only the region's holders touch `state`, and only a sole holder writes it. Under the GIL no
// hold ends during such an access. The collector reads it too, while no other thread is in one.
unsafe impl Sync for Lock {}

impl Lock {
    fn over(memory: Memory, state: Object<'_>) -> Self {
        Self {
            listing: Default::default(),
            memory,
            state: UnsafeCell::new(state.into()),
            views: None,
            threads: ThreadHolds::default(),
            tasks: TaskHolds::default(),
            invariant: None,
            owners: Vec::new(),
        }
    }

    pub(crate) fn new(
        state: Object<'_>,
        engine: Engine,
        name: Option<&str>,
        invariant: Option<Object<'_>>,
        counters: bool,
    ) -> Arc<Self> {
        let plain = Self::over(Memory::new(RawRegion::new(engine)), state);
        let lock = Arc::new(Self { invariant: invariant.map(Kept::from), ..plain });
        let invariant = invariant::of(&lock);
        if name.is_some() || invariant.is_some() || counters {
            lock.memory.configure(Settings { name, invariant, counters });
        }
        lock
    }

    /// A region that native code owns. As with `ctypes`, the Python caller answers for the address.
    pub(crate) fn adopt<'py>(
        handle: Object<'py>,
        state: Object<'py>,
        owner: Option<Object<'py>>,
    ) -> PyResult<Arc<Self>> {
        // SAFETY: the docstring of `Region.adopt` passes the duty on.
        let plain = Self::over(unsafe { Memory::adopt(&handle) }?, state);
        let owners = [handle].into_iter().chain(owner).map(Kept::from).collect();
        Ok(Arc::new(Self { owners, ..plain }))
    }

    /// A shared region, whose state `bytes` is a writable view of.
    pub(crate) fn shared(memory: Memory, bytes: Object<'_>) -> PyResult<Arc<Self>> {
        let plain = Self::over(memory, bytes.call_method0("toreadonly")?);
        Ok(Arc::new(Self { views: Some(Views::new(bytes)), ..plain }))
    }

    #[inline]
    pub(crate) fn memory(&self) -> &Memory {
        &self.memory
    }

    /// How the calling thread holds the region, if it does.
    #[inline]
    fn threads_hold(&self, py: Python<'_>) -> Option<(Mode, Role)> {
        self.settle_old_holds(py);
        self.memory.my_hold()
    }

    /// How the calling thread, or the running task or greenlet, holds the region, if it does.
    fn hold(&self, py: Python<'_>, caller: &impl Caller) -> Fallible<Option<(Mode, Role)>> {
        let by_greenlet = gevent::running(py)?.map_or(Ok(None), |it| self.greenlets_hold(&it))?;
        Ok(match self.threads_hold(py) {
            None | Some((_, Role::Task)) if self.tasks.is_empty() => None,
            None | Some((_, Role::Task)) if self.is_in_tasks_guard() => {
                Some((Mode::Read, Role::Proxy))
            }
            None | Some((_, Role::Task)) => match by_greenlet {
                None if self.tasks.has_any(Kind::Task) => self.callers_hold(py, caller)?,
                hold => hold,
            }
            .map(|hold| (hold.mode, Role::Task)),
            by_thread => by_thread,
        })
    }

    pub(crate) fn is_held_by_me(&self, py: Python<'_>, caller: &impl Caller) -> Fallible<bool> {
        Ok(self.hold(py, caller)?.is_some())
    }

    pub(crate) fn state<'py>(
        &self,
        py: Python<'py>,
        caller: &impl Caller,
    ) -> Fallible<Object<'py>> {
        match self.hold(py, caller)? {
            None => Err(errors::not_held("the state can be read").into()),
            // SAFETY: the caller holds the region.
            Some((_, Role::Proxy)) => unsafe { self.state_for_guard(py) },
            // SAFETY: as above.
            Some(_) => unsafe { self.state_for_body(py) },
        }
    }

    pub(crate) fn set_state(&self, state: Object<'_>, caller: &impl Caller) -> Fallible<()> {
        let refusal = match self.hold(state.py(), caller)? {
            None => errors::not_held("the state can be replaced"),
            Some((_, Role::Proxy)) => PyRuntimeError::new_err("a guard must not change the state"),
            Some((Mode::Read, _)) => {
                PyRuntimeError::new_err("a reader must not change the state: use when()")
            }
            Some(_) if self.views.is_some() => {
                PyTypeError::new_err("shared bytes cannot be replaced: assign to state[:]")
            }
            Some(_) => {
                // SAFETY: the caller holds the region alone.
                cpython::release(unsafe { (*self.state.get()).replace(state) });
                return Ok(());
            }
        };
        Err(refusal.into())
    }

    /// # Safety
    ///
    /// The caller holds the region.
    #[inline(always)]
    unsafe fn state_for_guard<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        // SAFETY: the caller's promise.
        let state = unsafe { &*self.state.get() }.bind(py);
        // Each guard gets a view of its own, which it is free to release.
        if self.views.is_some() { views::copy(state) } else { Ok(state.clone()) }
    }

    /// # Safety
    ///
    /// The caller holds the region.
    #[inline(always)]
    unsafe fn state_for_body<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        match &self.views {
            Some(views) => views.of_this_body(py),
            // SAFETY: the caller's promise.
            None => Ok(unsafe { &*self.state.get() }.bind(py).clone()),
        }
    }

    /// The state for a call that the core has answered, or the most urgent reason why not.
    ///
    /// # Safety
    ///
    /// `result` is what the core has just said of this region. `guard` is what the guard raised.
    #[inline(always)]
    unsafe fn conclude<'py>(
        &self,
        py: Python<'py>,
        guard: Fallible<()>,
        result: Result<Outcome, Error>,
    ) -> Fallible<Object<'py>> {
        host::check_interruption()?;
        guard?;
        match result.map_err(|error| errors::from_core(error, &self.memory))? {
            // SAFETY: the caller holds the region.
            Outcome::Inside => unsafe { self.state_for_body(py) },
            Outcome::Broken => Err(invariant::failure().into()),
            _ => unreachable!("Python delegates nothing, and a failure comes with an exception"),
        }
    }

    /// For the `__traverse__` of the one object that owns this.
    pub(crate) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        // SAFETY: see `impl Sync`.
        let state = unsafe { &*self.state.get() };
        let mut kept = [state].into_iter().chain(&self.invariant).chain(&self.owners);
        kept.try_for_each(|kept| visit.call(&**kept))?;
        self.views.iter().try_for_each(|views| views.traverse(visit))?;
        self.tasks.traverse(visit)
    }

    /// For the `__clear__` of the one object that owns this.
    pub(crate) fn clear(&self, py: Python<'_>) {
        // SAFETY: the collector clears only what nothing can reach.
        cpython::release(unsafe { (*self.state.get()).replace(py.None().into_bound(py)) });
    }
}

/// What an exit has to raise, given what the core said of the invariant.
#[inline(always)]
fn after_leaving(invariant_held: bool) -> Fallible<()> {
    let checked = if invariant_held { Ok(()) } else { Err(invariant::failure().into()) };
    host::check_interruption().and(checked)
}
