//! A region together with its Python state and its invariant.

use std::cell::{Cell, UnsafeCell};
use std::ffi::c_void;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{Invariant, Mode, RawRegion, Settings, this_thread};

use super::holds::Holds;
use super::memory::Memory;
use super::registry::Registry;
use super::views::{self, Views};
use crate::callers::host::{self, Thread};
use crate::cpython::{self, Fallible, Kept, Object};
use crate::errors::InvariantError;
use crate::guards;

pub(super) static LOCKS: Registry<Lock> = Registry::new();

thread_local! {
    /// What an invariant raised, from its call until the exit that called it returns.
    pub(super) static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

pub(crate) struct Lock {
    pub(crate) memory: Memory,
    state: UnsafeCell<Kept>,
    /// If the region is shared. Its `state` is then the read-only view that guards get copies of.
    pub(super) views: Option<Views>,
    pub(super) holds: Holds,
    /// The core takes a posted body for a proxy, as it does a guard. Relaxed: only the holder uses it.
    pub(super) is_in_post: AtomicBool,
    invariant: Option<Kept>,
    /// What keeps an adopted region alive. These are dropped after `memory`.
    owners: Vec<Kept>,
}

// SAFETY: only the region's holders touch `state`, and only a sole holder writes it. Under the GIL no
// hold ends during such an access. The collector reads it too, while no other thread is in one.
unsafe impl Sync for Lock {}

impl Lock {
    fn over(memory: Memory, state: Object<'_>, complete: impl FnOnce(&mut Self)) -> Arc<Self> {
        let (state, holds) = (UnsafeCell::new(state.into()), Holds::default());
        let (is_in_post, owners) = (false.into(), vec![]);
        let mut lock =
            Self { memory, state, views: None, holds, is_in_post, invariant: None, owners };
        complete(&mut lock);
        let lock = Arc::new(lock);
        // SAFETY: it never moves again, and `drop` removes it first of all.
        unsafe { LOCKS.add(Arc::as_ptr(&lock)) };
        lock
    }

    pub(crate) fn new(
        region: RawRegion,
        state: Object<'_>,
        name: Option<&str>,
        invariant: Option<Object<'_>>,
        counters: bool,
    ) -> Arc<Self> {
        let lock =
            Self::over(Memory::new(region), state, |it| it.invariant = invariant.map(Kept::from));
        let (context, runtime) = ([Arc::as_ptr(&lock) as usize, 0], host::runtime());
        let invariant = Invariant { holds: invariant_holds, release: None, context, runtime };
        let invariant = lock.invariant.is_some().then_some(invariant);
        if name.is_some() || invariant.is_some() || counters {
            lock.memory.configure(Settings { name, invariant, counters });
        }
        lock
    }

    /// A region that native code owns.
    ///
    /// # Safety
    ///
    /// As for [`Memory::adopt`].
    pub(crate) unsafe fn adopt<'py>(
        handle: Object<'py>,
        state: Object<'py>,
        owner: Option<Object<'py>>,
    ) -> PyResult<Arc<Self>> {
        // SAFETY: the caller's promise.
        let memory = unsafe { Memory::adopt(&handle) }?;
        let owners = [handle].into_iter().chain(owner).map(Kept::from).collect();
        Ok(Self::over(memory, state, |lock| lock.owners = owners))
    }

    /// A shared region, whose state `bytes` is a writable view of.
    pub(crate) fn shared(memory: Memory, bytes: Object<'_>) -> PyResult<Arc<Self>> {
        let read_only = bytes.call_method0("toreadonly")?;
        Ok(Self::over(memory, read_only, |lock| lock.views = Some(Views::new(bytes))))
    }

    /// Like a leaver, it may test the waiters' guards and run posts.
    pub(crate) fn close_and_drain(&self, py: Python<'_>) -> Fallible<()> {
        self.memory.close_and_drain(&Thread::new(py));
        host::check_interruption()
    }

    /// Whether tasks and greenlets can wait for it.
    pub(super) fn has_tasks(&self) -> bool {
        self.memory.engine_name() == c"relay"
    }

    /// # Safety
    ///
    /// The caller holds the region.
    #[inline(always)]
    pub(super) unsafe fn state_for_guard<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        // SAFETY: the caller's promise.
        let state = unsafe { &*self.state.get() }.bind(py);
        // Each guard gets a view of its own, which it is free to release.
        if self.views.is_some() { views::copy(state) } else { Ok(state.clone()) }
    }

    /// # Safety
    ///
    /// The caller holds the region.
    #[inline(always)]
    pub(super) unsafe fn state_for_body<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        match &self.views {
            Some(views) => views.of_this_body(py),
            // SAFETY: the caller's promise.
            None => Ok(unsafe { &*self.state.get() }.bind(py).clone()),
        }
    }

    /// # Safety
    ///
    /// The caller holds the region alone, or nobody else can reach it.
    pub(super) unsafe fn replace_state(&self, state: Object<'_>) {
        // SAFETY: the caller's promise.
        cpython::release(unsafe { (*self.state.get()).replace(state) });
    }

    /// # Safety
    ///
    /// This thread holds the region in `mode`, and no record says so any more.
    #[inline(always)]
    pub(super) unsafe fn leave(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        // SAFETY: the caller's promise.
        unsafe { self.leave_for(py, None, mode) }
    }

    /// # Safety
    ///
    /// As for [`leave`](Self::leave).
    #[inline(always)]
    pub(super) unsafe fn leave_for(
        &self,
        py: Python<'_>,
        greenlet: Option<usize>,
        mode: Mode,
    ) -> Fallible<()> {
        self.end_view(py, this_thread());
        // SAFETY: the caller's promise.
        after_leaving(unsafe { self.memory.leave(mode, &Thread::running(py, greenlet)) })
    }

    /// # Safety
    ///
    /// A task holds the region in `mode`, and no record says so any more.
    pub(super) unsafe fn leave_task(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        // SAFETY: the caller's promise.
        after_leaving(unsafe { self.memory.leave_task(mode, &Thread::new(py)) })
    }

    /// Call when the body that `thread` began ends.
    #[inline(always)]
    pub(super) fn end_view(&self, py: Python<'_>, thread: usize) {
        if let Some(views) = &self.views {
            views.end_body(py, thread);
        }
    }

    /// For the `__traverse__` of the one object that owns this.
    pub(crate) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        // SAFETY: see `impl Sync`.
        let state = unsafe { &*self.state.get() };
        let mut kept = [state].into_iter().chain(&self.invariant).chain(&self.owners);
        kept.try_for_each(|kept| visit.call(&**kept))?;
        self.views.iter().try_for_each(|views| views.traverse(visit))?;
        self.holds.traverse(visit)
    }

    /// For the `__clear__` of the one object that owns this.
    pub(crate) fn clear(&self, py: Python<'_>) {
        // SAFETY: the collector clears only what nothing can reach.
        unsafe { self.replace_state(py.None().into_bound(py)) };
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        LOCKS.remove(self);
    }
}

unsafe extern "C" fn invariant_holds(lock: usize, _: usize, _: *const c_void) -> bool {
    // SAFETY: the core calls this on an attached thread that holds the region. Whoever uses the
    // region keeps its lock alive.
    let (lock, state) = unsafe {
        let lock = &*(lock as *const Lock);
        (lock, lock.state_for_guard(Python::assume_attached()))
    };
    let Some(function) = &lock.invariant else { return true };
    let truth = state.and_then(|state| guards::is_true(function.bind(state.py()), &state));
    truth.map_err(|error| RAISED.set(Some(error.into()))).unwrap_or(false)
}

/// The exception for an invariant that this thread has just found not to hold.
#[cold]
pub(super) fn broken_invariant() -> PyErr {
    RAISED
        .take()
        .unwrap_or_else(|| InvariantError::new_err("the body left the region's invariant false"))
}

/// What an exit has to raise, given what the core said of the invariant.
#[inline(always)]
fn after_leaving(invariant_held: bool) -> Fallible<()> {
    let checked = if invariant_held { Ok(()) } else { Err(broken_invariant().into()) };
    host::check_interruption().and(checked)
}
