//! Keeping a greenlet that forks inside its regions in the child, as a thread is kept.
//!
//! The core keeps only the forking thread's holds, so the greenlet lends it its own meanwhile.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;
use whenlock::raw::Role;

use super::fork::{self, Registry};
use super::host::Thread;
use super::{Lock, gevent};

/// Every lock that a greenlet has entered.
static ENTERED: Registry<Lock> = Registry::new();

/// A lock's place in [`ENTERED`], or null. Relaxed: it is used under the GIL.
#[derive(Default)]
pub(super) struct Listing(AtomicPtr<Lock>);

impl Drop for Listing {
    fn drop(&mut self) {
        if !self.0.get_mut().is_null() {
            ENTERED.remove(*self.0.get_mut());
        }
    }
}

impl Lock {
    /// Call before a greenlet gets a hold. A lock is in an `Arc` by then, and never moves again.
    pub(super) fn list_for_fork(&self) {
        if self.listing.0.load(Relaxed).is_null() {
            self.listing.0.store(ptr::from_ref(self).cast_mut(), Relaxed);
            ENTERED.add(self);
        }
    }
}

/// [`fork::reset`], but for the holds of the running greenlet.
///
/// # Safety
///
/// The calling thread is the only one in the process.
pub(super) unsafe fn reset(py: Python<'_>) {
    let greenlet = gevent::running(py).ok().flatten();
    let take = |lock: ptr::NonNull<Lock>| {
        // SAFETY: what is listed is alive, and nothing below drops a lock.
        let lock = unsafe { lock.as_ref() };
        Some((lock, lock.tasks.take_inside(greenlet.as_ref()?)?))
    };
    let holds: Vec<_> = ENTERED.items().into_iter().filter_map(take).collect();
    // SAFETY: the caller's promise. Each record shows a task's hold in that mode, on `relay`, and
    // is put back when the hold is a task's again.
    unsafe {
        for (lock, (_, mode)) in &holds {
            lock.memory.take_from_task(*mode, Role::Entered);
        }
        fork::reset();
        for (lock, (entrant, mode)) in holds {
            lock.tasks.add(py, entrant, mode);
            lock.memory.pass_to_task(mode, &Thread::new(py));
        }
    }
}
