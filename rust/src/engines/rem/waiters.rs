//! The calls that wait, for dumps, and among them the listeners, which sleep on a token of their own.

#![allow(unsafe_code, reason = "an intrusive list")]

use std::ptr::NonNull;

use crate::call::{BusyHistory, RawToken, WaiterInfo};
use crate::sys::atomics::const_fn;
use crate::wait::{Link, List};

#[repr(C)]
struct Member {
    info: WaiterInfo,
    /// Cancelling this wakes it, if it is a listener.
    alarm: Option<NonNull<RawToken>>,
}

#[repr(transparent)]
pub(crate) struct Waiters(List<Member, BusyHistory>);

impl Waiters {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(List::with_spare(BusyHistory::new()))
        }
    }

    pub(crate) fn busy_history(&self) -> &BusyHistory {
        &self.0.spare
    }

    pub(super) fn with_sleeper<R>(&self, info: WaiterInfo, sleep: impl FnOnce() -> R) -> R {
        self.0.with_member(Member { info, alarm: None }, sleep)
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(&WaiterInfo)) {
        self.0.for_each(|member| visit(&member.info));
    }

    /// No task waits with an alarm, so this runs no user code.
    #[cold]
    #[inline(never)]
    pub(super) fn wake_listeners(&self) {
        // SAFETY: an alarm outlives its listener.
        let wake = |alarm: NonNull<RawToken>| unsafe { alarm.as_ref() }.cancel();
        self.0.for_each(|member| member.alarm.into_iter().for_each(wake));
    }
}

/// A place among the listeners, until it is dropped.
pub(super) struct Listener<'a> {
    waiters: &'a Waiters,
    link: NonNull<Link<Member>>,
}

impl<'a> Listener<'a> {
    /// # Safety
    ///
    /// It is dropped, and not forgotten.
    pub(super) unsafe fn new(waiters: &'a Waiters, info: WaiterInfo, alarm: &'a RawToken) -> Self {
        let link = Box::leak(Box::new(Link::new(Member { info, alarm: Some(alarm.into()) })));
        let link = NonNull::from(link);
        // SAFETY: the link is new, and only `drop` frees it.
        unsafe { waiters.0.push(link.as_ref()) };
        Self { waiters, link }
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` made the box and put it in this list.
        unsafe {
            self.waiters.0.remove(self.link.as_ref());
            drop(Box::from_raw(self.link.as_ptr()));
        }
    }
}
