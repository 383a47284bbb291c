//! `Region.post`: a body that whoever holds the region runs, and whose exception has no caller to go to.

use std::ffi::c_void;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{Post, RawRegion, Role};

use super::registry::Registry;
use super::state::{self, Lock, RAISED};
use crate::callers::host::{self, Thread};
use crate::cpython::{Fallible, Kept, Object, threads};
use crate::{errors, guards};

/// Those that have not begun to run.
static PENDING: Registry<Pending> = Registry::new();
static SERIAL: AtomicU64 = AtomicU64::new(0);

#[repr(C)]
struct Pending {
    post: Post,
    /// Its place among all posts, for the child of a fork.
    serial: u64,
    body: Kept,
    lock: Arc<Lock>,
    /// The owner of `lock`. The collector cannot see this reference, so it leaves the state alone.
    _region: Kept,
}

impl Lock {
    /// It looks at no record of holds and asks for no caller, so it runs no Python code before the core
    /// has the post, and a finalizer can call it at any point.
    pub(crate) fn post(self: &Arc<Self>, region: Object<'_>, body: Object<'_>) -> Fallible<()> {
        guards::plain_function(&body, "body")?;
        let (py, serial) = (body.py(), SERIAL.fetch_add(1, Relaxed));
        let (post, lock) = (Post::new(run, host::runtime()), Arc::clone(self));
        let pending = Pending { post, serial, body: body.into(), lock, _region: region.into() };
        host::apart_from_interruption(|| {
            submit(py, Box::new(pending))
                .map_err(|error| errors::from_core(error, &self.memory))?;
            host::check_interruption()
        })
    }
}

fn submit(py: Python<'_>, pending: Box<Pending>) -> Result<(), Error> {
    let lock = Arc::clone(&pending.lock);
    if lock.memory.is_orphaned() {
        return Err(Error::Closed);
    }
    let pending = NonNull::from(Box::leak(pending));
    // SAFETY: only `reclaim` frees it, in `run` or after an error. `run` suits any thread.
    unsafe {
        PENDING.add(pending.as_ptr());
        let posted = lock.memory.post(pending.cast(), &Thread::new(py));
        posted.inspect_err(|_| drop(reclaim(pending)))
    }
}

/// # Safety
///
/// `submit` leaked it, and no region has it any more.
unsafe fn reclaim(pending: NonNull<Pending>) -> Box<Pending> {
    PENDING.remove(pending.as_ptr());
    // SAFETY: the caller's promise.
    unsafe { Box::from_raw(pending.as_ptr()) }
}

unsafe extern "C" fn run(post: NonNull<Post>, region: *const c_void) {
    host::from_any_thread(|py| {
        // SAFETY: the core has taken it from the queue.
        let pending = unsafe { reclaim(post.cast()) };
        let Pending { post, body, lock, .. } = &*pending;
        let (body, leavers) = (body.bind(py), RAISED.take());
        let report = |error: PyErr| {
            if error.is_instance_of::<PyKeyboardInterrupt>(py) && threads::is_main(py) {
                host::interrupt(error);
            } else {
                error.write_unraisable(py, Some(body));
            }
        };
        let call = |_: &RawRegion| {
            lock.is_in_post.store(true, Relaxed);
            // SAFETY: this thread holds the region.
            let state = unsafe { lock.state_for_body(py) };
            let outcome = state.and_then(|state| guards::call(body, &state, "body").map(drop));
            lock.is_in_post.store(false, Relaxed);
            outcome.unwrap_or_else(|error| report(error.into()));
        };
        // A signal that has come already would stop the body at its first line.
        if let Err(error) = py.check_signals() {
            threads::is_main(py);
            host::interrupt(error);
        }
        host::apart_from_interruption(|| {
            // SAFETY: these are this function's arguments.
            if !unsafe { RawRegion::run_posted(post.into(), region, &Thread::new(py), call) } {
                report(state::broken_invariant());
            }
        });
        RAISED.set(leavers);
    });
}

/// Posts again what the regions' queues had.
///
/// # Safety
///
/// This is the child of a fork, and its regions have just been through [`RawRegion::after_fork`].
pub(super) unsafe fn after_fork(py: Python<'_>) {
    // SAFETY: what is listed is alive. A region has kept its queue only if this thread is its proxy.
    let mut lost: Vec<_> = unsafe {
        let is_lost = |it: &NonNull<Pending>| {
            !matches!(it.as_ref().lock.memory.my_hold(), Some((_, Role::Proxy)))
        };
        PENDING.items().into_iter().filter(is_lost).map(|it| reclaim(it)).collect()
    };
    lost.sort_by_key(|pending| pending.serial);
    for mut pending in lost {
        pending.post = Post::new(run, host::runtime());
        _ = submit(py, pending); // it fails where the fork has spoilt the state
    }
}
