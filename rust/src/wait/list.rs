//! A list whose links belong to its members, behind a lock of its own. All-zero bytes are empty.

#![allow(unsafe_code, reason = "an intrusive list")]

use std::ptr::NonNull;

use super::semaphore::{Lock, Semaphore};
use crate::sys::atomics::{Cell, const_fn};
use crate::sys::races;

#[repr(C)]
pub(crate) struct Link<T> {
    next: Cell<Option<NonNull<Self>>>,
    previous: Cell<Option<NonNull<Self>>>,
    pub(crate) value: T,
}

impl<T> Link<T> {
    const_fn! {
        pub(crate) fn new(value: T) -> Self {
            Self { next: Cell::new(None), previous: Cell::new(None), value }
        }
    }

    /// # Safety
    ///
    /// The link's list stays locked for `'a`.
    pub(crate) unsafe fn next<'a>(&self) -> Option<&'a Self> {
        // SAFETY: a member is alive while it is in the list.
        self.next.get().map(|link| unsafe { link.as_ref() })
    }
}

#[repr(C)]
pub(crate) struct List<T, Spare = ()> {
    head: Cell<Option<NonNull<Link<T>>>>,
    pub(crate) lock: Semaphore,
    /// An owner that is short of room can use the four bytes that would be padding.
    pub(crate) spare: Spare,
}

impl<T> List<T> {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self::with_spare(())
        }
    }
}

impl<T, Spare> List<T, Spare> {
    const_fn! {
        pub(crate) fn with_spare(spare: Spare) -> Self {
            Self { head: Cell::new(None), lock: Semaphore::raised(), spare }
        }
    }

    /// # Safety
    ///
    /// The list stays locked for `'a`.
    pub(crate) unsafe fn first<'a>(&self) -> Option<&'a Link<T>> {
        // SAFETY: a member is alive while it is in the list.
        self.head.get().map(|link| unsafe { link.as_ref() })
    }

    /// # Safety
    ///
    /// This is the child of a fork, and none of the members will be removed.
    pub(crate) unsafe fn forget_members(&self) {
        self.head.set(None);
        self.lock.reset();
    }

    /// Visits the members, newest first, with the list locked.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&T)) {
        let _locked: Lock<'_> = self.lock.lock();
        // SAFETY: the list is locked.
        std::iter::successors(unsafe { self.first() }, |link| unsafe { link.next() })
            .for_each(|link| visit(&link.value));
    }

    /// Has `value` in the list while `work` runs.
    pub(crate) fn with_member<R>(&self, value: T, work: impl FnOnce() -> R) -> R {
        struct Member<'a, T, Spare>(&'a List<T, Spare>, &'a Link<T>);
        impl<T, Spare> Drop for Member<'_, T, Spare> {
            fn drop(&mut self) {
                // SAFETY: the link was pushed below.
                unsafe { self.0.remove(self.1) }
            }
        }

        let link = Link::new(value);
        // SAFETY: the link stays here until it is removed.
        unsafe { self.push(&link) };
        let _member = Member(self, &link);
        work()
    }

    /// # Safety
    ///
    /// `link` is in no list, and stays where it is until it is removed.
    #[inline(never)]
    pub(crate) unsafe fn push(&self, link: &Link<T>) {
        races::ignore(self);
        races::ignore(link);
        let _locked = self.lock.lock();
        // SAFETY: the list is locked.
        if let Some(first) = unsafe { self.first() } {
            first.previous.set(Some(link.into()));
        }
        link.previous.set(None);
        link.next.set(self.head.replace(Some(link.into())));
    }

    /// # Safety
    ///
    /// `link` is in this list.
    #[inline(never)]
    pub(crate) unsafe fn remove(&self, link: &Link<T>) {
        let _locked = self.lock.lock();
        // SAFETY: the list is locked, and the link's neighbours are in it.
        unsafe {
            if let Some(next) = link.next() {
                next.previous.set(link.previous.get());
            }
            link.previous
                .get()
                .map_or(&self.head, |previous| &previous.as_ref().next)
                .set(link.next.get());
        }
    }
}
