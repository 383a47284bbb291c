//! What Linux, macOS and FreeBSD do alike.

#![allow(unsafe_code, reason = "system calls")]

use std::ffi::CStr;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The clock that the system's futex takes deadlines on.
#[cfg(target_vendor = "apple")]
pub(super) const CLOCK: libc::clockid_t = libc::CLOCK_UPTIME_RAW;
#[cfg(not(target_vendor = "apple"))]
pub(super) const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

#[inline(never)]
pub(crate) fn now() -> u64 {
    // SAFETY: zero bytes are a `timespec`, which is writable. With this clock the call cannot fail.
    let time = unsafe {
        let mut time = std::mem::zeroed();
        libc::clock_gettime(CLOCK, &mut time);
        time
    };
    time.tv_sec as u64 * NANOS_PER_SECOND + time.tv_nsec as u64
}

/// `None` for a time that this system cannot express.
#[cfg(not(target_vendor = "apple"))]
pub(super) fn timespec(nanos: u64) -> Option<libc::timespec> {
    let tv_sec = (nanos / NANOS_PER_SECOND).try_into().ok()?;
    Some(libc::timespec { tv_sec, tv_nsec: (nanos % NANOS_PER_SECOND) as _ })
}

pub(super) fn errno() -> *mut libc::c_int {
    #[cfg(target_os = "linux")]
    use libc::__errno_location as location;
    #[cfg(not(target_os = "linux"))]
    use libc::__error as location;

    // SAFETY: it has no preconditions.
    unsafe { location() }
}

pub(crate) fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    // SAFETY: `errno` is this thread's own.
    let saved = unsafe { *errno() };
    let result = call();
    // SAFETY: as above.
    unsafe { *errno() = saved };
    result
}

pub(crate) fn yield_now() {
    // SAFETY: it has no preconditions.
    unsafe { libc::sched_yield() };
}

/// The address of the thread's control block, read without the call that `pthread_self` costs.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[inline]
pub(crate) fn thread_id() -> usize {
    let id;
    // SAFETY: the x86-64 TLS ABI keeps the block's own address in its first word.
    unsafe {
        std::arch::asm!("mov {}, fs:0", out(reg) id, options(nostack, pure, readonly, preserves_flags))
    };
    id
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
#[inline]
pub(crate) fn thread_id() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::pthread_self() as usize }
}

/// The `pthread_t` of the thread with this id.
pub(crate) fn thread_handle(id: usize) -> usize {
    id
}

pub(crate) fn switch(variable: &CStr) -> Option<bool> {
    // SAFETY: the name ends with a NUL, and so does a value. Unlike `std::env`, this allocates nothing.
    let first = unsafe { libc::getenv(variable.as_ptr()).cast::<u8>().as_ref() };
    first.filter(|&&first| first != 0).map(|&first| first != b'0')
}
