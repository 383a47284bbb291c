//! Posting a body, which never waits.

use std::alloc::{Layout, alloc, dealloc};
use std::ffi::{c_int, c_void};
use std::io::Write;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use whenlock::raw::{Native, Post, RawRegion, Runtime};

use crate::callbacks::whenlock_body_fn;
use crate::lifecycle::{open, whenlock_t};
use crate::status::whenlock_status::{WHENLOCK_BUSY, WHENLOCK_INVALID, WHENLOCK_SYSTEM};
use crate::status::{status_of, whenlock_status};

/// Room for one call of whenlock_post. Start it as WHENLOCK_POST_INIT or as zero bytes. Its contents
/// are private, and it needs no destroying.
#[repr(C, align(8))]
pub struct whenlock_post_t {
    opaque: [u64; 12],
}

#[repr(C)]
struct Room {
    post: Post,
    body: unsafe extern "C" fn(*mut c_void),
    ctx: *mut c_void,
    is_allocated: bool,
    /// The room's own address while it is pending, so that neither a copy nor stray bytes look busy.
    /// It is only ever swapped, which Helgrind does not take for a race.
    pending: AtomicUsize,
}

const LAYOUT: Layout = Layout::new::<whenlock_post_t>();
const _: () = assert!(size_of::<Room>() <= LAYOUT.size() && align_of::<Room>() <= LAYOUT.align());

unsafe extern "C" {
    #[cfg_attr(target_os = "linux", link_name = "__errno_location")]
    #[cfg_attr(windows, link_name = "_errno")]
    safe fn __error() -> *mut c_int;
}

/// Puts `errno` back when it is dropped.
struct KeptErrno(c_int);

impl KeptErrno {
    fn new() -> Self {
        // SAFETY: `errno` is this thread's own.
        Self(unsafe { *__error() })
    }
}

impl Drop for KeptErrno {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { *__error() = self.0 };
    }
}

/// Gives the room back to its owner. It must be this call's to give, and is not used afterwards.
unsafe fn vacate(room: *mut Room) {
    // SAFETY: the caller's promise.
    unsafe {
        if (*room).is_allocated {
            return dealloc(room.cast(), LAYOUT);
        }
        // Release: pairs with `whenlock_post`.
        (*room).pending.swap(0, Release);
    }
}

unsafe extern "C" fn run(post: NonNull<Post>, region: *const c_void) {
    let (_errno, room) = (KeptErrno::new(), post.cast::<Room>().as_ptr());
    // SAFETY: the post is the start of a pending room, and this thread holds the region.
    unsafe {
        let body = |_: &RawRegion| {
            let (body, ctx) = ((*room).body, (*room).ctx);
            vacate(room);
            body(ctx);
        };
        if !RawRegion::run_posted(post, region, &Native, body) {
            let name = (*region.cast::<RawRegion>()).name();
            let title = name.map_or_else(|| format!("{region:p}"), |name| format!("{name:?}"));
            let line = format!("whenlock: a posted body broke the invariant of region {title}\n");
            _ = std::io::stderr().write_all(line.as_bytes());
        }
    }
}

/// Runs `body(ctx)` inside the region, and never waits. It is the way to give something back: it works
/// from inside, beside readers and after whenlock_close. WHENLOCK_OK means that the body has run or will.
///
/// If the region is free, the body runs now. Otherwise whoever is inside runs it on the way out, so the
/// rules for a delegated body apply, and `ctx` must last until then. A thread's posts run in order, and
/// before its next entry. If one breaks the region's invariant, that is reported on stderr.
///
/// `room` belongs to the region until the body starts, and posting it again before that gives
/// WHENLOCK_BUSY. The body may free it or post it again, and so may the poster once it has next entered.
/// If `room` is NULL the library allocates one, and returns WHENLOCK_SYSTEM if it cannot.
///
/// It returns WHENLOCK_UNSUPPORTED for WHENLOCK_REM or a shared region.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_post(
    region: *mut whenlock_t,
    room: *mut whenlock_post_t,
    body: whenlock_body_fn,
    ctx: *mut c_void,
) -> whenlock_status {
    // SAFETY: the header's contract. The swap makes the room this call's, as it still is after an error.
    status_of(|| unsafe {
        let (region, body) = (open(region)?, body.ok_or(WHENLOCK_INVALID)?);
        if !room.is_aligned() {
            return Err(WHENLOCK_INVALID);
        }
        let (errno, is_allocated) = (KeptErrno::new(), room.is_null());
        let room: *mut Room = if is_allocated { alloc(LAYOUT).cast() } else { room.cast() };
        let Some(post) = NonNull::new(room) else {
            std::mem::forget(errno);
            return Err(WHENLOCK_SYSTEM);
        };
        // Acquire: pairs with `vacate`.
        if !is_allocated && (*room).pending.swap(room.addr(), Acquire) == room.addr() {
            return Err(WHENLOCK_BUSY);
        }
        (&raw mut (*room).post).write(Post::new(run, Runtime::NATIVE));
        ((*room).body, (*room).ctx, (*room).is_allocated) = (body, ctx, is_allocated);
        Ok(region.post(post.cast(), &Native).inspect_err(|_| vacate(room))?)
    })
}
