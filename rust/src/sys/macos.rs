//! macOS 14.4 and later, the first with a public futex.

#![allow(unsafe_code, reason = "system calls")]

use std::sync::atomic::AtomicU32;

use libc::{
    OS_CLOCK_MACH_ABSOLUTE_TIME, OS_SYNC_WAIT_ON_ADDRESS_NONE, OS_SYNC_WAKE_BY_ADDRESS_NONE,
};

use super::priority::Priority;
use super::unix::{keeping_errno, now};

const SIZE: usize = size_of::<u32>();
/// A day, in nanoseconds. Nothing says that the kernel's sum of clock and timeout saturates.
const LONGEST_SLEEP: u64 = 86_400_000_000_000;

pub(crate) fn wait(word: &AtomicU32, expected: u32, _: Priority, deadline: Option<u64>) -> bool {
    let (word, expected) = (word.as_ptr().cast(), expected.into());
    // A timeout of 0 is an error.
    let nanos = deadline.map(|end| end.saturating_sub(now()).clamp(1, LONGEST_SLEEP));
    // SAFETY: the word is aligned, readable and of the size given, and is not written to.
    let other_sleepers = keeping_errno(|| unsafe {
        let (flags, clock) = (OS_SYNC_WAIT_ON_ADDRESS_NONE, OS_CLOCK_MACH_ABSOLUTE_TIME);
        match nanos {
            None => libc::os_sync_wait_on_address(word, expected, SIZE, flags),
            Some(nanos) => libc::os_sync_wait_on_address_with_timeout(
                word, expected, SIZE, flags, clock, nanos,
            ),
        }
    });
    other_sleepers >= 0
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    if priority == Priority::High {
        return wake_all(word);
    }
    // SAFETY: the address is only a key.
    keeping_errno(|| unsafe {
        libc::os_sync_wake_by_address_any(word as _, SIZE, OS_SYNC_WAKE_BY_ADDRESS_NONE)
    });
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    // SAFETY: the address is only a key.
    keeping_errno(|| unsafe {
        libc::os_sync_wake_by_address_all(word as _, SIZE, OS_SYNC_WAKE_BY_ADDRESS_NONE)
    });
}
