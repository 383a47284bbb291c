//! How an event loop that has no futures is told to look: by a descriptor or by a callback.

#![allow(unsafe_code, reason = "a caller's promise becomes a callback")]

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Wake;

use crate::sys::atomics::{AtomicU32, AtomicUsize};
use crate::sys::{self, Descriptor, races};
use crate::wait::{Deadline, Semaphore};

/// The right to run some code, one thread at a time, until it is revoked.
struct Permit {
    lock: Semaphore,
    /// The thread that has the lock. Relaxed: a thread only asks whether that is itself.
    user: AtomicUsize,
    /// Relaxed: it is used under the lock.
    is_revoked: AtomicU32,
}

impl Permit {
    fn new() -> Self {
        Self { lock: Semaphore::raised(), user: AtomicUsize::new(0), is_revoked: AtomicU32::new(0) }
    }

    /// Runs `code`, which does not unwind, unless that is too late. It may use or revoke this permit.
    fn run<R>(&self, code: impl FnOnce() -> R) -> Option<R> {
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
    fn revoke(&self) {
        self.run(|| self.is_revoked.store(1, Relaxed));
    }
}

/// How a loop hears that it is worth trying to enter.
pub struct Signal {
    how: How,
    permit: Permit,
}

enum How {
    Descriptor {
        /// `None` once the waiter is gone. A leaver may keep the signal for longer.
        descriptor: RefCell<Option<Descriptor>>,
        /// The signal has been given since the last attempt began.
        is_given: Cell<bool>,
    },
    Callback(unsafe extern "C" fn(*mut c_void), *mut c_void),
}

// SAFETY: the promise made to `callback`, and the cells are used under the permit.
unsafe impl Send for Signal {}
// SAFETY: as above.
unsafe impl Sync for Signal {}

impl Signal {
    /// A descriptor that turns readable, also when the wait's time is up.
    pub fn descriptor() -> io::Result<Self> {
        let descriptor = Some(Descriptor::new()?).into();
        Ok(Self::new(How::Descriptor { descriptor, is_given: false.into() }))
    }

    /// # Safety
    ///
    /// Any thread may call `wake(context)` until the waiter is dropped, and it does not unwind.
    pub unsafe fn callback(wake: unsafe extern "C" fn(*mut c_void), context: *mut c_void) -> Self {
        Self::new(How::Callback(wake, context))
    }

    fn new(how: How) -> Self {
        Self { how, permit: Permit::new() }
    }

    /// Comes before other threads can give it. A callback comes after whatever made its context.
    pub(super) fn share(self) -> Arc<Self> {
        let signal = Arc::new(self);
        races::share(&*signal);
        races::release(&signal.permit);
        signal
    }

    pub(super) fn has_timer(&self) -> bool {
        matches!(self.how, How::Descriptor { .. })
    }

    pub(super) fn number(&self) -> Option<i32> {
        self.with_descriptor(|descriptor, _| descriptor.as_ref().map(Descriptor::number))?
    }

    /// Runs `work` on the descriptor and on `is_given`, if there is one. So it never waits for a callback.
    fn with_descriptor<R>(
        &self,
        work: impl FnOnce(&mut Option<Descriptor>, &Cell<bool>) -> R,
    ) -> Option<R> {
        let How::Descriptor { descriptor, is_given } = &self.how else { return None };
        self.permit.run(|| work(&mut descriptor.borrow_mut(), is_given))
    }

    /// Comes before an attempt, which will see whatever the signal has been given for so far.
    pub(super) fn take_back(&self) {
        self.with_descriptor(|_, is_given| is_given.set(false));
    }

    /// Has a descriptor turn readable at `time` and not before, unless the signal has been given.
    pub(super) fn expect(&self, time: Deadline) {
        self.with_descriptor(|descriptor, is_given| {
            descriptor.iter().filter(|_| !is_given.get()).for_each(|it| it.set(time.for_sleep()));
        });
    }

    /// Closes a descriptor, and waits for a callback. Neither is used again.
    pub(super) fn end(&self) {
        self.with_descriptor(|descriptor, _| *descriptor = None);
        self.permit.revoke();
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        match self.how {
            How::Descriptor { .. } => self.with_descriptor(|descriptor, is_given| {
                is_given.set(true);
                descriptor.iter().for_each(|it| it.set(Some(0)));
            }),
            // SAFETY: the promise made to `callback`.
            How::Callback(wake, context) => self.permit.run(|| unsafe { wake(context) }),
        };
    }
}

impl Drop for Signal {
    fn drop(&mut self) {
        races::acquire(self);
    }
}
