//! What the child of a fork has to clear of threads that it did not inherit.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use whenlock::raw::{RawRegion, RawToken};

use super::thread_serial;

pub(super) static REGIONS: Registry<RawRegion> = Registry::new();
pub(crate) static TOKENS: Registry<RawToken> = Registry::new();
static FORKS: AtomicUsize = AtomicUsize::new(0);
/// The serial of the thread that made the last fork.
static SURVIVOR: AtomicUsize = AtomicUsize::new(0);

/// How many Python objects use each `T`, by address. It is locked only by attached threads that run
/// no Python code meanwhile, so it is free at a fork.
pub(crate) struct Registry<T>(Mutex<BTreeMap<usize, usize>>, PhantomData<fn(T)>);

impl<T> Registry<T> {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()), PhantomData)
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<usize, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn add(&self, item: *const T) {
        *self.lock().entry(item as usize).or_default() += 1;
    }

    /// Returns whether that was its last user.
    pub(crate) fn remove(&self, item: *const T) -> bool {
        let mut users = self.lock();
        let others = users.remove(&(item as usize)).map_or(0, |users| users - 1);
        if others > 0 {
            users.insert(item as usize, others);
        }
        others == 0
    }

    pub(super) fn items(&self) -> Vec<NonNull<T>> {
        self.lock().keys().filter_map(|&address| NonNull::new(address as *mut T)).collect()
    }
}

/// How many forks lie between the first process and this one.
pub(super) fn generation() -> usize {
    FORKS.load(Relaxed)
}

/// Whether a fork has left behind the thread with this serial, which was running in generation `seen`.
pub(super) fn has_left_behind(thread: usize, seen: usize) -> bool {
    seen != generation() && thread != SURVIVOR.load(Relaxed)
}

/// # Safety
///
/// The calling thread is the only one in the process.
pub(super) unsafe fn reset() {
    FORKS.fetch_add(1, Relaxed);
    SURVIVOR.store(thread_serial::get(), Relaxed);
    // SAFETY: what is registered is alive, and a task's attempt checks the generation.
    unsafe {
        REGIONS.items().into_iter().for_each(|region| RawRegion::after_fork(region.as_ptr()));
        let mut families = BTreeSet::new();
        for token in TOKENS.items() {
            std::iter::successors(Some(token), |token| token.as_ref().parent())
                .all(|token| families.insert(token));
        }
        RawToken::after_fork(families.iter().copied());
    }
}
