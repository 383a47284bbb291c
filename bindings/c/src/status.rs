use std::ffi::{c_char, c_int};

use whenlock::Error;

use self::whenlock_status::*;

/// The result of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub enum whenlock_status {
    /// Success. A body that was passed has run exactly once.
    WHENLOCK_OK = 0,
    /// The timeout passed first.
    WHENLOCK_TIMEOUT = 1,
    /// The region is closed.
    WHENLOCK_CLOSED = 2,
    /// The call's token was cancelled, or is past its deadline.
    WHENLOCK_CANCELLED = 3,
    /// The calling thread is already inside the region, so it would wait for itself.
    WHENLOCK_DEADLOCK = 4,
    /// The calling thread does not hold the region.
    WHENLOCK_NOT_HELD = 5,
    /// The region or the token is in use.
    WHENLOCK_BUSY = 6,
    /// An argument is NULL, unknown or out of range.
    WHENLOCK_INVALID = 7,
    /// With WHENLOCK_ONLY_IF: the guard was false.
    WHENLOCK_GUARD_FALSE = 8,
    /// The region's engine or this system cannot do that, such as read mode on WHENLOCK_REM, a shared
    /// region among several, or WHENLOCK_FAIR with either. Or another PID namespace is using the shared
    /// region.
    WHENLOCK_UNSUPPORTED = 9,
    /// The body DID run, and left the region's invariant false. The region has been left, except
    /// by whenlock_await, which stays inside and does not wait.
    WHENLOCK_INVARIANT = 10,
    /// A process died inside a shared region, which has not been repaired.
    WHENLOCK_OWNER_DIED = 11,
    /// The memory is no shared region, or is truncated, of another size or of a newer format.
    WHENLOCK_INCOMPATIBLE = 12,
    /// A system call failed, and errno says why.
    WHENLOCK_SYSTEM = 13,
    /// From whenlock_waiter_enter: it cannot enter yet, and goes on waiting.
    WHENLOCK_PENDING = 14,
    /// Never returned. It keeps the type as wide as an int, with room for later values.
    #[expect(dead_code)]
    WHENLOCK_RESERVED = 0x7fff_ffff,
}

impl From<Error> for whenlock_status {
    #[inline]
    fn from(error: Error) -> Self {
        match error {
            Error::Timeout => WHENLOCK_TIMEOUT,
            Error::Closed => WHENLOCK_CLOSED,
            Error::Deadlock => WHENLOCK_DEADLOCK,
            Error::Cancelled => WHENLOCK_CANCELLED,
            Error::GuardFalse => WHENLOCK_GUARD_FALSE,
            Error::OwnerDied => WHENLOCK_OWNER_DIED,
            Error::Invalid => WHENLOCK_INVALID,
            _ => WHENLOCK_UNSUPPORTED,
        }
    }
}

/// Runs the inside of a C function, so that it can use `?`.
#[inline(always)]
pub(crate) fn status_of(call: impl FnOnce() -> Result<(), whenlock_status>) -> whenlock_status {
    call().err().unwrap_or(WHENLOCK_OK)
}

/// A sentence that describes `status`. It is static, and never NULL, even for an unknown value.
#[unsafe(no_mangle)]
pub extern "C" fn whenlock_strerror(status: c_int) -> *const c_char {
    let messages = [
        (WHENLOCK_OK, c"success"),
        (WHENLOCK_TIMEOUT, c"timed out waiting for the region"),
        (WHENLOCK_CLOSED, c"the region is closed"),
        (WHENLOCK_CANCELLED, c"the wait was cancelled"),
        (WHENLOCK_DEADLOCK, c"this thread is already inside the region"),
        (WHENLOCK_NOT_HELD, c"this thread does not hold the region"),
        (WHENLOCK_BUSY, c"it is in use"),
        (WHENLOCK_INVALID, c"invalid argument"),
        (WHENLOCK_GUARD_FALSE, c"the guard is false"),
        (
            WHENLOCK_UNSUPPORTED,
            c"this kind of region or this system cannot do that, or the shared region is in use in another PID namespace",
        ),
        (WHENLOCK_INVARIANT, c"the body left the region's invariant false"),
        (WHENLOCK_OWNER_DIED, c"a process died inside the region, and its state needs repair"),
        (
            WHENLOCK_INCOMPATIBLE,
            c"not a shared region, or truncated, of another size or of a newer format",
        ),
        (WHENLOCK_SYSTEM, c"a system call failed: see errno"),
        (WHENLOCK_PENDING, c"the waiter cannot enter yet"),
    ];
    let known = messages.iter().find(|(known, _)| *known as c_int == status);
    known.map_or(c"unknown whenlock status", |(_, message)| message).as_ptr()
}

/// The version of the library that is running, to compare with WHENLOCK_VERSION.
#[unsafe(no_mangle)]
pub extern "C" fn whenlock_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
