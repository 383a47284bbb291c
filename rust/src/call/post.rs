//! A body that nobody waits for.

#![allow(unsafe_code, reason = "type erasure")]

use std::ffi::c_void;
use std::ptr::NonNull;

use super::hold::Hold;
use super::host::{Host, Runtime};
use super::mode::Mode;
use crate::sys::atomics::Cell;

/// Runs a posted body, given its [`Post`] and the address of the region. It does not unwind, and it may
/// free the post. It has the C ABI, because the leaver may be running another copy of this library.
pub type PostFn = unsafe extern "C" fn(NonNull<Post>, *const c_void);

/// What a region keeps of a posted body until that has run. A binding puts it first in a struct of its own.
#[repr(C)]
pub struct Post {
    run: PostFn,
    runtime: Runtime,
    /// When it was queued. This and the links belong to the queue.
    pub(crate) since: Cell<u64>,
    pub(crate) next: Cell<Option<NonNull<Post>>>,
    pub(crate) displaced: Cell<*const ()>,
}

impl Post {
    /// A thread of `runtime` runs it as it is, and a thread of any runtime runs a native one detached. If
    /// it belongs to a runtime that the leaver does not, `run` has to attach the thread itself.
    pub fn new(run: PostFn, runtime: Runtime) -> Self {
        let displaced = Cell::new(std::ptr::null());
        Self { run, runtime, since: Cell::new(0), next: Cell::new(None), displaced }
    }
}

/// The duty to run a post. Until then the post is alive.
#[must_use]
pub(crate) struct Posted(NonNull<Post>);

impl Posted {
    /// # Safety
    ///
    /// `post` stays valid until it is run, which any thread that holds its region may do. It is run
    /// through this value alone, and with a hold of that region.
    pub(crate) unsafe fn new(post: NonNull<Post>) -> Self {
        Self(post)
    }

    pub(crate) fn into_raw(self) -> NonNull<Post> {
        self.0
    }

    pub(crate) fn run(self, baton: &Hold<'_>, host: &impl Host) {
        assert!(baton.mode() == Mode::Write);
        // SAFETY: the promise made to `new`.
        let Post { run, runtime, .. } = *unsafe { self.0.as_ref() };
        // SAFETY: as above, and the occupancy is the region's first field.
        let run = || unsafe { run(self.0, std::ptr::from_ref(baton.occupancy()).cast()) };
        host.call_in(runtime, run).unwrap_or_else(|| host.detached(run));
    }
}
