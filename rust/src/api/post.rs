//! Changing the state without waiting.

#![allow(unsafe_code, reason = "type erasure")]

use std::ffi::c_void;
use std::ptr::{self, NonNull};

use super::closures::broken_invariant;
use super::region::Region;
use crate::call::{Error, contain};
use crate::raw::{Native, Post, RawRegion, Runtime};

#[repr(C)]
struct Boxed<T: ?Sized, B> {
    post: Post,
    region: *const Region<T>,
    body: B,
}

impl<T: ?Sized, B: FnOnce(&mut T)> Boxed<T, B> {
    unsafe extern "C" fn run(post: NonNull<Post>, region: *const c_void) {
        let run = |raw: &RawRegion| {
            // SAFETY: `Region::post` made the box, and this is its one use.
            let Self { region, body, .. } = *unsafe { Box::from_raw(post.cast().as_ptr()) };
            // A region with posts can have moved only if a hold or a future of it was forgotten.
            // SAFETY: it is still there, this thread holds it, and nobody else borrows the state.
            let state = ptr::addr_eq(region, raw).then(|| unsafe { &mut *(*region).state.get() });
            contain(|| state.map(body));
        };
        // SAFETY: these are this function's arguments.
        if !unsafe { RawRegion::run_posted(post, region, &Native, run) } {
            contain(broken_invariant);
        }
    }
}

impl<T: ?Sized> Region<T> {
    /// Runs `body` in the region, and never waits. It is the way to give something back: it works from
    /// inside, from `Drop`, beside readers and after [`close`](Self::close), and nothing can cancel it.
    ///
    /// If the region is free, the body runs now. Otherwise whoever is inside runs it on the way out, so it
    /// must be short and must not block. Your posts run in order, and before your next entry.
    ///
    /// ```
    /// let permits = whenlock::Region::new(0);
    /// let inside = permits.enter()?;
    /// permits.post(|free| *free += 1)?;
    /// drop(inside);
    /// assert_eq!(*permits.enter()?, 1);
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    ///
    /// Nobody is there to hear of a panic in the body, or of an invariant that it breaks. So the panic hook
    /// reports it, and it goes no further.
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] on [`Engine::Rem`](crate::Engine::Rem), where no thread runs another's body.
    pub fn post<B: FnOnce(&mut T) + Send + 'static>(&self, body: B) -> Result<(), Error> {
        let post = Post::new(Boxed::<T, B>::run, Runtime::NATIVE);
        let boxed = NonNull::from(Box::leak(Box::new(Boxed { post, region: self, body })));
        // SAFETY: the body is `Send` and borrows nothing. After an error the box is still this call's.
        unsafe {
            let posted = self.raw.post(boxed.cast(), &Native);
            posted.inspect_err(|_| drop(Box::from_raw(boxed.as_ptr())))
        }
    }
}
