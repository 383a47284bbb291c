//! The one word that holds both the root of the index and the posts that have not run.
//!
//! A region has no room for another pointer. So while there are posts, the word points to the newest, with
//! its low bit set, and that post keeps the root. The posts form a ring, from each to the next newer.

#![allow(unsafe_code, reason = "a tagged pointer, and an intrusive list")]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use super::waiter::{Link, Node, Waiter};
use crate::call::{Post, Posted};
use crate::sys::atomics::{Cell, const_fn};

#[repr(transparent)]
pub(super) struct Root<'q>(Cell<*const ()>, PhantomData<Link<'q>>);

impl<'q> Root<'q> {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(Cell::new(ptr::null()), PhantomData)
        }
    }

    #[inline]
    fn newest(&self) -> Option<NonNull<Post>> {
        let word = Some(self.0.get()).filter(|word| word.addr() & 1 != 0)?;
        NonNull::new(word.map_addr(|address| address & !1).cast_mut().cast())
    }

    #[inline]
    fn post(&self, queued: NonNull<Post>) -> &Post {
        // SAFETY: a post is alive while it is in the ring, which only the holder of the lock changes.
        unsafe { queued.as_ref() }
    }

    #[inline]
    fn home(&self) -> &Cell<*const ()> {
        self.newest().map_or(&self.0, |newest| &self.post(newest).displaced)
    }

    #[inline]
    pub(super) fn get(&self) -> Option<Node<'q>> {
        // SAFETY: it is null, or was stored by `set`.
        unsafe { self.home().get().cast::<Waiter<'q>>().as_ref() }.map(Node)
    }

    pub(super) fn set(&self, node: Option<Node<'q>>) {
        self.home().set(node.map_or(ptr::null(), |node| ptr::from_ref(node.0).cast()));
    }

    /// When the oldest post was queued, if there is any.
    pub(super) fn oldest_post(&self) -> Option<u64> {
        Some(self.post(self.post(self.newest()?).next.get()?).since.get())
    }

    pub(super) fn push_post(&self, post: Posted, now: u64) {
        let new = post.into_raw();
        let oldest = self.newest().and_then(|newest| self.post(newest).next.replace(Some(new)));
        self.post(new).since.set(now);
        self.post(new).next.set(oldest.or(Some(new)));
        self.post(new).displaced.set(self.home().get());
        self.0.set(new.as_ptr().map_addr(|address| address | 1).cast());
    }

    pub(super) fn pop_post(&self) -> Option<Posted> {
        let newest = self.newest()?;
        let oldest = self.post(newest).next.get()?;
        self.post(newest).next.set(self.post(oldest).next.get());
        if oldest == newest {
            self.0.set(self.home().get());
        }
        // SAFETY: it came from the value that `push_post` used up, and is out of the ring.
        Some(unsafe { Posted::new(oldest) })
    }
}
