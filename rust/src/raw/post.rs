//! Posting a body, which never waits.

#![allow(unsafe_code, reason = "a caller's promises become a post and a hold")]

use std::ffi::c_void;
use std::ptr::NonNull;

use super::region::RawRegion;
use crate::call::{Error, Hold, Host, Mode, Post, Posted};
use crate::sys::races;
use crate::watch;

impl RawRegion {
    /// Has `post` run inside the region: now if that is free, and otherwise by a later holder. It works from
    /// inside, and on a closed region. After an error, which is [`Error::Unsupported`], the post is untouched.
    ///
    /// # Safety
    ///
    /// `post` is valid, and not otherwise used, until its function is called. Any thread that uses the region
    /// may call that, and it runs its body through [`run_posted`](Self::run_posted).
    pub unsafe fn post(&self, post: NonNull<Post>, host: &impl Host) -> Result<(), Error> {
        if watch::is_on(self) {
            // SAFETY: the caller's promise.
            let post = unsafe { post.as_ref() };
            races::ignore(post);
            races::release(post);
        }
        // SAFETY: the caller's promise.
        self.engine_ref().post(unsafe { Posted::new(post) }, &self.occupancy, host)
    }

    /// Runs `body`, which may free `post`, as a body of the region. Returns whether the invariant held.
    ///
    /// # Safety
    ///
    /// The first two arguments are those that a post's function has just been called with.
    pub unsafe fn run_posted(
        post: NonNull<Post>,
        region: *const c_void,
        host: &impl Host,
        body: impl FnOnce(&Self),
    ) -> bool {
        // SAFETY: the caller's promise, by which this thread holds the region.
        let (region, hold) = unsafe {
            let region = &*region.cast::<Self>();
            races::acquire(post.as_ref());
            (region, Hold::new(&region.occupancy, Mode::Write))
        };
        watch::around_body(region, &hold, host, || body(region))
    }
}
