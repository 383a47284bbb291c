//! Linux.

#![allow(unsafe_code, reason = "system calls")]

use std::ptr;
use std::sync::atomic::AtomicU32;

use libc::{FUTEX_BITSET_MATCH_ANY, FUTEX_PRIVATE_FLAG, FUTEX_WAIT_BITSET, FUTEX_WAKE_BITSET};

use super::priority::Priority;
use super::unix::timespec;

const EVERYONE: u32 = i32::MAX as u32;

pub(crate) fn wait(
    word: &AtomicU32,
    expected: u32,
    priority: Priority,
    deadline: Option<u64>,
) -> bool {
    sleep(word, FUTEX_PRIVATE_FLAG, expected, priority as i32, deadline)
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    futex(word, FUTEX_WAKE_BITSET | FUTEX_PRIVATE_FLAG, 1, None, priority as i32);
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    futex(word, FUTEX_WAKE_BITSET | FUTEX_PRIVATE_FLAG, EVERYONE, None, FUTEX_BITSET_MATCH_ANY);
}

/// As `wait`, on a word that other processes may have mapped.
#[cfg(target_env = "gnu")]
pub(crate) fn wait_shared(word: &AtomicU32, expected: u32, deadline: Option<u64>) -> bool {
    sleep(word, 0, expected, FUTEX_BITSET_MATCH_ANY, deadline)
}

#[cfg(target_env = "gnu")]
pub(crate) fn wake_all_shared(word: *const AtomicU32) {
    futex(word, FUTEX_WAKE_BITSET, EVERYONE, None, FUTEX_BITSET_MATCH_ANY);
}

fn sleep(word: &AtomicU32, scope: i32, expected: u32, bitset: i32, deadline: Option<u64>) -> bool {
    // FUTEX_WAIT_BITSET takes an absolute monotonic time, so interruptions cannot stretch it.
    futex(word, FUTEX_WAIT_BITSET | scope, expected, deadline.and_then(timespec).as_ref(), bitset)
        == 0
}

fn futex(
    word: *const AtomicU32,
    operation: i32,
    value: u32,
    until: Option<&libc::timespec>,
    bitset: i32,
) -> libc::c_long {
    let until = until.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: `errno` is this thread's own. The kernel checks the addresses it is given and writes
    // to neither, and a wake does not even read the word.
    unsafe {
        let errno = libc::__errno_location();
        let saved = *errno;
        let result = libc::syscall(libc::SYS_futex, word, operation, value, until, 0usize, bitset);
        *errno = saved;
        result
    }
}
