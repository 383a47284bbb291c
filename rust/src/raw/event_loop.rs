//! The task waiter, for an event loop that has no futures: it is told by a descriptor or a callback.

#![allow(unsafe_code, reason = "a caller's promises become a request, a callback and a hold")]

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::io;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use super::region::RawRegion;
use super::revocable::{Permit, Revocable};
use super::task::TaskEntry;
use crate::call::{Driver, Error, Mode, Native, Outcome, Request, Role, Terms};
use crate::engines::EngineRef;
use crate::sys::{Descriptor, races};
use crate::wait::Deadline;
use crate::watch;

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

    /// Runs `work` on the descriptor and on `is_given`, if there is one. So it never waits for a callback.
    fn with_descriptor<R>(
        &self,
        work: impl FnOnce(&mut Option<Descriptor>, &Cell<bool>) -> R,
    ) -> Option<R> {
        let How::Descriptor { descriptor, is_given } = &self.how else { return None };
        self.permit.run(|| work(&mut descriptor.borrow_mut(), is_given))
    }

    /// Comes before an attempt, which will see whatever the signal has been given for so far.
    fn take_back(&self) {
        self.with_descriptor(|_, is_given| is_given.set(false));
    }

    /// Has a descriptor turn readable at `time` and not before, unless the signal has been given.
    fn expect(&self, time: Deadline) {
        self.with_descriptor(|descriptor, is_given| {
            descriptor.iter().filter(|_| !is_given.get()).for_each(|it| it.set(time.for_sleep()));
        });
    }

    /// Closes a descriptor, and waits for a callback. Neither is used again.
    fn end(&self) {
        self.with_descriptor(|descriptor, _| *descriptor = None);
        self.permit.revoke(&Native);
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

/// A standing wish to enter a region. After each entry it waits for the next, until it is dropped.
pub struct LoopWaiter<'a, R: Copy + Request> {
    region: &'a RawRegion,
    entry: TaskEntry<Revocable<R>>,
    terms: Terms<'a>,
    /// When the present wait ends, if there is one.
    end: Option<Deadline>,
    signal: Arc<Signal>,
    waker: Waker,
}

impl<'a, R: Copy + Request> LoopWaiter<'a, R> {
    /// A waiter that has not [started](Self::start).
    ///
    /// # Safety
    ///
    /// As for [`RawRegion::enter`], and the waiter is dropped and not forgotten.
    pub unsafe fn new(
        region: &'a RawRegion,
        request: R,
        terms: Terms<'a>,
        signal: Signal,
    ) -> Result<Self, Error> {
        if !matches!(region.engine_ref(), EngineRef::Relay(_)) || terms.mode == Mode::Read {
            return Err(Error::Unsupported);
        }
        let has_timer = matches!(signal.how, How::Descriptor { .. });
        let terms = Terms { driver: if has_timer { Driver::Timer } else { terms.driver }, ..terms };
        // SAFETY: `drop` revokes it.
        let entry = TaskEntry::new(unsafe { Revocable::new(request) }, false);
        let signal = Arc::new(signal);
        races::share(&*signal);
        // A callback comes after whatever made its context.
        races::release(&signal.permit);
        Ok(Self { region, entry, terms, end: None, waker: Arc::clone(&signal).into(), signal })
    }

    /// Stands in line without entering. The signal is given as soon as an attempt would not be pending,
    /// which may be during this call.
    pub fn start(&mut self) {
        self.stop();
        let end = *self.end.insert(self.terms.end());
        self.signal.take_back();
        // SAFETY: the promise made to `new`.
        unsafe { self.entry.stand_by(self.region, self.terms, &self.waker, &Native) };
        self.go_on_until(end);
    }

    fn go_on_until(&self, end: Deadline) {
        self.signal.expect(end.min(self.entry.patience(self.region).start()));
    }

    /// Enters if it can, as the calling thread and in [`Role::Entered`]. It never blocks.
    pub fn try_enter(&mut self) -> Poll<Result<Outcome, Error>> {
        if self.region.my_hold().is_some_and(|(_, role)| role != Role::Task) {
            return Poll::Ready(Err(Error::Deadlock));
        }
        let end = *self.end.get_or_insert_with(|| self.terms.end());
        self.signal.take_back();
        if watch::is_checking() {
            self.entry.look_again(self.region);
        }
        // SAFETY: the promise made to `new`, and `drop` abandons a pending entry.
        let result = match unsafe { self.entry.poll(self.region, self.terms, &self.waker, &Native) }
        {
            Poll::Ready(result) => result,
            Poll::Pending if end.has_passed() => Err(self.terms.expiry()),
            Poll::Pending => {
                self.go_on_until(end);
                return Poll::Pending;
            }
        };
        if result == Ok(Outcome::Inside) {
            // SAFETY: the entry has just entered.
            unsafe { self.region.take_from_task(Mode::Write, Role::Entered) };
            // The caller's own exit will test the guard, so no item that is left can be forgotten.
            self.start();
        } else {
            self.stop();
            self.signal.expect(Deadline::NEVER);
        }
        Poll::Ready(result)
    }

    fn stop(&mut self) {
        self.end = None;
        // SAFETY: these are the region and the terms that it was polled with.
        unsafe { self.entry.abandon(self.region, self.terms, &Native) };
    }

    /// When the present wait ends.
    pub fn deadline(&self) -> Deadline {
        self.end.unwrap_or(Deadline::NEVER)
    }

    /// The number of its descriptor, if it has one.
    pub fn descriptor(&self) -> Option<i32> {
        self.signal.with_descriptor(|descriptor, _| descriptor.as_ref().map(Descriptor::number))?
    }
}

impl<R: Copy + Request> Drop for LoopWaiter<'_, R> {
    /// It waits for its own guard or callback, if another thread is in one just now.
    fn drop(&mut self) {
        self.signal.end();
        self.stop();
        self.entry.request().permit.revoke(&Native);
    }
}
