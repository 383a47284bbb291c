//! Waiting from an event loop.

use std::cell::UnsafeCell;
use std::ffi::{c_int, c_void};
use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::Poll;

use whenlock::raw::{LoopWaiter, Plan, Signal};

use crate::callbacks::{Condition, Guard, whenlock_guard_fn};
use crate::entry::status;
use crate::lifecycle::{open, whenlock_t};
use crate::options::{self, whenlock_options};
use crate::status::whenlock_status::{
    WHENLOCK_BUSY, WHENLOCK_INVALID, WHENLOCK_PENDING, WHENLOCK_SYSTEM, WHENLOCK_UNSUPPORTED,
};
use crate::status::{status_of, whenlock_status};

/// Says that it is worth calling whenlock_waiter_enter. Any thread that uses the region or the token
/// may call it, even from within a call on the waiter. So it should only hand the news to the loop, as
/// `uv_async_send` does.
pub type whenlock_wake_fn = Option<unsafe extern "C" fn(wake_ctx: *mut c_void)>;

/// An event loop's standing wish to enter a region. One thread at a time may use it.
pub struct whenlock_waiter_t {
    waiter: UnsafeCell<LoopWaiter<'static, Condition>>,
    descriptor: c_int,
    in_use: AtomicBool,
}

/// Runs `work` on the waiter, unless a call on it is going on.
unsafe fn using<R>(
    waiter: *const whenlock_waiter_t,
    work: impl FnOnce(&mut LoopWaiter<'static, Condition>) -> R,
) -> Result<R, whenlock_status> {
    // SAFETY: the header asks for a valid waiter.
    let whenlock_waiter_t { waiter, in_use, .. } =
        unsafe { waiter.as_ref() }.ok_or(WHENLOCK_INVALID)?;
    // Acquire: pairs with the store below.
    in_use.compare_exchange(false, true, Acquire, Relaxed).map_err(|_| WHENLOCK_BUSY)?;
    // SAFETY: the flag keeps every other call out.
    let result = work(unsafe { &mut *waiter.get() });
    in_use.store(false, Release);
    Ok(result)
}

/// For a program that cannot block: starts to wait until `guard(ctx)` is true, and returns at once.
/// It starts no thread. `options` may be NULL. The region and any token must outlive the waiter.
///
/// The waiter is signalled when it is worth calling whenlock_waiter_enter, which may be at once. If
/// `wake` is NULL, its descriptor turns readable then, and also when its time is up. Otherwise
/// `wake(wake_ctx)` is called, and a time limit needs a timer of your own: see whenlock_waiter_deadline.
///
/// It returns WHENLOCK_UNSUPPORTED for WHENLOCK_REM, a shared region, WHENLOCK_READ, or a descriptor
/// on Windows, and WHENLOCK_SYSTEM if no descriptor can be opened. `*waiter` is then NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_waiter_create(
    waiter: *mut *mut whenlock_waiter_t,
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    wake: whenlock_wake_fn,
    wake_ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        *waiter.as_mut().ok_or(WHENLOCK_INVALID)? = std::ptr::null_mut();
        let region = open(region)?;
        let (condition, options) = options::parse(options, Guard { guard, ctx }, region)?;
        let signal = match wake {
            Some(wake) => Signal::callback(wake, wake_ctx),
            None => Signal::descriptor().map_err(|error| match error.kind() {
                ErrorKind::Unsupported => WHENLOCK_UNSUPPORTED,
                _ => WHENLOCK_SYSTEM,
            })?,
        };
        let made = LoopWaiter::new(Plan::One(region, condition), options, signal)?;
        let descriptor = made.descriptor().unwrap_or(-1);
        let made = whenlock_waiter_t { waiter: made.into(), descriptor, in_use: false.into() };
        *waiter = Box::into_raw(Box::new(made));
        using(*waiter, LoopWaiter::start)
    })
}

/// The descriptor to watch for reading, or -1 if the waiter is NULL or has a callback. It is the same for
/// the waiter's whole life. Do not read it or close it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_waiter_fd(waiter: *const whenlock_waiter_t) -> c_int {
    // SAFETY: the header's contract.
    unsafe { waiter.as_ref() }.map_or(-1, |waiter| waiter.descriptor)
}

/// Enters the region if it is free and the guard is true. It never blocks.
///
/// After WHENLOCK_OK this thread is inside, and must call whenlock_leave. The waiter is then waiting
/// again, with its timeout started afresh. After WHENLOCK_PENDING it goes on waiting. After
/// WHENLOCK_TIMEOUT, WHENLOCK_CANCELLED, WHENLOCK_CLOSED or WHENLOCK_GUARD_FALSE it has stopped,
/// until this is called again.
/// cbindgen:prefix=WHENLOCK_MUST_USE
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_waiter_enter(waiter: *mut whenlock_waiter_t) -> whenlock_status {
    // SAFETY: the header's contract.
    match unsafe { using(waiter, LoopWaiter::try_enter) } {
        Ok(Poll::Ready(result)) => status(result.map(|(_, outcome)| outcome)),
        Ok(Poll::Pending) => WHENLOCK_PENDING,
        Err(status) => status,
    }
}

/// Stores when the present wait ends, on the clock of whenlock_now, or WHENLOCK_FOREVER. With a `wake`
/// callback, call whenlock_waiter_enter at that time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_waiter_deadline(
    waiter: *const whenlock_waiter_t,
    deadline_ns: *mut u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let deadline = deadline_ns.as_mut().ok_or(WHENLOCK_INVALID)?;
        using(waiter, |waiter| *deadline = waiter.deadline().as_nanos())
    })
}

/// Withdraws the waiter and frees it, at any moment, from inside the region too. Take its descriptor
/// out of your loop first. Once this returns, neither its guard nor `wake` is running on another
/// thread, or is called again.
///
/// It returns WHENLOCK_BUSY, and does nothing, during another call on the same waiter.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_waiter_destroy(
    waiter: *mut whenlock_waiter_t,
) -> whenlock_status {
    // SAFETY: the header's contract. It came from a box, and the flag keeps every other call out.
    status_of(|| unsafe {
        let in_use = &waiter.as_ref().ok_or(WHENLOCK_INVALID)?.in_use;
        // Acquire: pairs with `using`.
        in_use.compare_exchange(false, true, Acquire, Relaxed).map_err(|_| WHENLOCK_BUSY)?;
        // A callback that is running may still try the waiter, until this has waited for it.
        (*waiter).waiter.get().drop_in_place();
        drop(Box::from_raw(waiter.cast::<std::mem::MaybeUninit<whenlock_waiter_t>>()));
        Ok(())
    })
}
