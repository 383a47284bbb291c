//! Windows 8 and later.

#![allow(unsafe_code, reason = "system calls")]

use std::ffi::{CStr, c_char};
use std::sync::atomic::AtomicU32;

use super::priority::Priority;

const INFINITE: u32 = u32::MAX;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

#[link(name = "synchronization")]
unsafe extern "system" {
    fn WaitOnAddress(word: *const AtomicU32, expected: &u32, size: usize, millis: u32) -> i32;
    // The address is only a key to these two.
    safe fn WakeByAddressSingle(word: *const AtomicU32);
    safe fn WakeByAddressAll(word: *const AtomicU32);
}

#[link(name = "kernel32")]
unsafe extern "system" {
    fn GetEnvironmentVariableA(name: *const c_char, value: *mut u8, size: u32) -> u32;
    safe fn GetCurrentThreadId() -> u32;
    safe fn GetLastError() -> u32;
    safe fn SetLastError(error: u32);
    safe fn QueryPerformanceCounter(ticks: &mut u64) -> i32;
    safe fn QueryPerformanceFrequency(ticks_per_second: &mut u64) -> i32;
    safe fn SwitchToThread() -> i32;
}

pub(crate) fn wait(word: &AtomicU32, expected: u32, _: Priority, deadline: Option<u64>) -> bool {
    // Rounded up, or the last millisecond would be spent spinning.
    let millis = deadline.map_or(INFINITE, |end| {
        end.saturating_sub(now()).div_ceil(1_000_000).min(u64::from(INFINITE - 1)) as u32
    });
    // SAFETY: both values are readable, and of the size given.
    keeping_errno(|| unsafe { WaitOnAddress(word, &expected, size_of::<u32>(), millis) });
    // Nothing promises that a sleeper that reports a timeout has not used up a wake-up as well.
    true
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    match priority {
        Priority::Normal => WakeByAddressSingle(word),
        Priority::High => wake_all(word),
    }
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    WakeByAddressAll(word);
}

pub(crate) fn now() -> u64 {
    let (mut ticks, mut rate) = (0, 0);
    // Neither can fail.
    QueryPerformanceCounter(&mut ticks);
    QueryPerformanceFrequency(&mut rate);
    // In two parts, since at 10 MHz the plain product overflows in half an hour.
    ticks / rate * NANOS_PER_SECOND + ticks % rate * NANOS_PER_SECOND / rate
}

pub(crate) fn yield_now() {
    SwitchToThread();
}

/// The system's identifier is never 0, but is not promised to be a multiple of 4.
#[inline]
pub(crate) fn thread_id() -> usize {
    (GetCurrentThreadId() as usize) << 2
}

/// The system's identifier of the thread with this id.
pub(crate) fn thread_handle(id: usize) -> usize {
    id >> 2
}

pub(crate) fn switch(variable: &CStr) -> Option<bool> {
    const SIZE: u32 = 64;

    let mut value = [0; SIZE as usize];
    // SAFETY: the name ends with a NUL, and `value` is writable for the size given.
    let length = keeping_errno(|| unsafe {
        GetEnvironmentVariableA(variable.as_ptr(), value.as_mut_ptr(), SIZE)
    });
    // A value that does not fit is not copied.
    (length > 0).then_some(length >= SIZE || value[0] != b'0')
}

pub(crate) fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    let saved = GetLastError();
    let result = call();
    SetLastError(saved);
    result
}
