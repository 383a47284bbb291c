//! Cancel tokens, and the clock.

use std::ptr::NonNull;

use whenlock::raw::{Deadline, RawToken, Timeout};

use crate::status::whenlock_status::{
    WHENLOCK_BUSY, WHENLOCK_CANCELLED, WHENLOCK_INVALID, WHENLOCK_TIMEOUT,
};
use crate::status::{status_of, whenlock_status};

/// A cancel token: it ends any number of waits, on any number of regions, from any thread. Give it to
/// a call in whenlock_options. Its contents are private, and it must not be copied or moved.
#[repr(C, align(8))]
pub struct whenlock_token_t {
    opaque: [u64; 12],
}

const _: () = assert!(
    size_of::<RawToken>() <= size_of::<whenlock_token_t>()
        && align_of::<RawToken>() <= align_of::<whenlock_token_t>()
);

fn checked(token: *const whenlock_token_t) -> Result<NonNull<RawToken>, whenlock_status> {
    NonNull::new(token.cast_mut())
        .filter(|token| token.is_aligned())
        .map(NonNull::cast)
        .ok_or(WHENLOCK_INVALID)
}

/// The token, unless it is NULL.
pub(crate) unsafe fn optional<'a>(
    token: *const whenlock_token_t,
) -> Result<Option<&'a RawToken>, whenlock_status> {
    // SAFETY: the header asks for a valid token.
    (!token.is_null()).then(|| Ok(unsafe { checked(token)?.as_ref() })).transpose()
}

/// The present time in nanoseconds, on the clock of every deadline. On Linux it is CLOCK_MONOTONIC.
#[unsafe(no_mangle)]
pub extern "C" fn whenlock_now() -> u64 {
    Deadline::now().as_nanos()
}

/// Makes `token` ready. It is cancelled whenever `parent` is, unless that is NULL, and at
/// `deadline_ns`, unless that is WHENLOCK_FOREVER. A token with a parent must be destroyed before
/// either is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_init(
    token: *mut whenlock_token_t,
    parent: *mut whenlock_token_t,
    deadline_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let (new, nest_in) = (checked(token)?, optional(parent)?);
        if token == parent {
            return Err(WHENLOCK_INVALID);
        }
        new.write(RawToken::new(Deadline::from_nanos(deadline_ns)));
        if let Some(parent) = nest_in {
            RawToken::nest(new, parent);
        }
        Ok(())
    })
}

/// Cancels `token` and its descendants, for good. Their present and future calls return
/// WHENLOCK_CANCELLED, even those that could enter.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_cancel(token: *mut whenlock_token_t) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| checked(token).map(|token| unsafe { token.as_ref() }.cancel()))
}

/// WHENLOCK_CANCELLED if `token` is cancelled or past its deadline, and WHENLOCK_OK if not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_status(token: *const whenlock_token_t) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        if checked(token)?.as_ref().is_cancelled() { Err(WHENLOCK_CANCELLED) } else { Ok(()) }
    })
}

/// Sleeps until `token` is cancelled or past its deadline, and returns WHENLOCK_CANCELLED. If
/// `timeout_ns` passes first, it returns WHENLOCK_TIMEOUT.
/// cbindgen:prefix=WHENLOCK_MUST_USE
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_wait(
    token: *mut whenlock_token_t,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let is_cancelled = checked(token)?.as_ref().wait(Timeout::from_nanos(timeout_ns).start());
        Err(if is_cancelled { WHENLOCK_CANCELLED } else { WHENLOCK_TIMEOUT })
    })
}

/// Stores when `token` cancels itself, on the clock of whenlock_now, or WHENLOCK_FOREVER. That is the
/// earliest of its own deadline and those of its ancestors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_deadline(
    token: *const whenlock_token_t,
    deadline_ns: *mut u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let deadline = checked(token)?.as_ref().deadline().as_nanos();
        deadline_ns.as_mut().map(|stored| *stored = deadline).ok_or(WHENLOCK_INVALID)
    })
}

/// Ends a token's life. If a call is waiting with it, or it has a child, this returns WHENLOCK_BUSY
/// and leaves it usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_token_destroy(token: *mut whenlock_token_t) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        if RawToken::retire(checked(token)?) { Ok(()) } else { Err(WHENLOCK_BUSY) }
    })
}
