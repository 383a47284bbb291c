//! Lending a caller's code to other threads, when the caller must be able to take it back.
//!
//! A task owns its guard, and leaves it to the queue when it walks away. A thread or an event loop that
//! waits as a task does has only borrowed its own, so it has to know that no leaver is still in it.

#![allow(unsafe_code, reason = "a request outlives what it borrows")]

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::Relaxed;

use crate::call::{Goal, Host, Identity, Request, Runtime};
use crate::sys::atomics::{AtomicU32, AtomicUsize};
use crate::sys::{self, races};
use crate::wait::Semaphore;

/// The right to run some code, one thread at a time, until it is revoked.
pub(super) struct Permit {
    lock: Semaphore,
    /// The thread that has the lock. Relaxed: a thread only asks whether that is itself.
    user: AtomicUsize,
    /// Relaxed: it is used under the lock.
    is_revoked: AtomicU32,
}

impl Permit {
    pub(super) fn new() -> Self {
        Self { lock: Semaphore::raised(), user: AtomicUsize::new(0), is_revoked: AtomicU32::new(0) }
    }

    /// Runs `code`, which does not unwind, unless that is too late. It may use or revoke this permit.
    pub(super) fn run<R>(&self, code: impl FnOnce() -> R) -> Option<R> {
        let run = || (self.is_revoked.load(Relaxed) == 0).then(code);
        if self.user.load(Relaxed) == sys::thread_id() {
            return run();
        }
        let _locked = self.lock.lock();
        races::acquire(self);
        self.user.store(sys::thread_id(), Relaxed);
        let result = run();
        self.user.store(0, Relaxed);
        races::release(self);
        result
    }

    /// Once this returns, no other thread runs the code.
    pub(super) fn revoke(&self, host: &impl Host) {
        let revoke = || self.is_revoked.store(1, Relaxed);
        if self.lock.try_lower() {
            races::acquire(self);
            revoke();
            self.lock.raise();
        } else {
            // Whoever is in the code may need the host's lock to finish.
            host.detached(|| self.run(revoke));
        }
    }
}

/// A request that fails once it has been revoked, and touches nothing that it borrowed.
pub(super) struct Revocable<R: Copy> {
    /// Its references dangle after a while, so it is not kept as a value.
    request: MaybeUninit<R>,
    pub(super) permit: Permit,
}

impl<R: Copy> Revocable<R> {
    /// # Safety
    ///
    /// It is revoked before what `request` borrows is gone, and then only evaluated.
    pub(super) unsafe fn new(request: R) -> Self {
        Self { request: MaybeUninit::new(request), permit: Permit::new() }
    }

    fn request(&self) -> &R {
        // SAFETY: `new` wrote it, and was promised the rest.
        unsafe { self.request.assume_init_ref() }
    }
}

// SAFETY: it passes every call on. A waiter is withdrawn before it is revoked, and a round throws away
// the answer of one that was, so its group never hears of the failure.
unsafe impl<R: Copy + Request> Request for Revocable<R> {
    fn goal(&self) -> Goal {
        self.request().goal()
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller's promise.
        self.permit.run(|| unsafe { self.request().evaluate() })?
    }

    fn identity(&self) -> Identity {
        self.request().identity()
    }

    fn label(&self) -> usize {
        self.request().label()
    }

    fn runtime(&self) -> Runtime {
        self.request().runtime()
    }
}
