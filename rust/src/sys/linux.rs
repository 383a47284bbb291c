//! Linux.

#![allow(unsafe_code, reason = "system calls")]

use std::ptr;
use std::sync::atomic::AtomicU32;

use libc::{FUTEX_BITSET_MATCH_ANY, FUTEX_PRIVATE_FLAG, FUTEX_WAIT_BITSET, FUTEX_WAKE_BITSET};

use super::priority::Priority;
use super::unix::{errno, keeping_errno, timespec};

const EVERYONE: u32 = i32::MAX as u32;

pub(crate) fn wait(
    word: &AtomicU32,
    expected: u32,
    priority: Priority,
    deadline: Option<u64>,
) -> bool {
    sleep(word, FUTEX_PRIVATE_FLAG, expected, priority as i32, deadline).is_ok()
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    _ = futex(word, FUTEX_WAKE_BITSET | FUTEX_PRIVATE_FLAG, 1, None, priority as i32);
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    _ = futex(word, FUTEX_WAKE_BITSET | FUTEX_PRIVATE_FLAG, EVERYONE, None, FUTEX_BITSET_MATCH_ANY);
}

/// How many CPUs the process may run on. Its threads may each be pinned to one, so this counts those
/// of the calling thread and of the main thread together.
pub(crate) fn cpu_count() -> Option<u32> {
    let mut masks = [[0u64; 16]; 2];
    // SAFETY: each mask is as large as stated.
    let is_known = keeping_errno(|| unsafe {
        [0, libc::getpid()].into_iter().zip(&mut masks).all(|(thread, mask)| {
            libc::syscall(libc::SYS_sched_getaffinity, thread, size_of_val(mask), mask.as_mut_ptr())
                > 0
        })
    });
    let [own, main] = masks;
    is_known.then(|| own.iter().zip(main).map(|(own, main)| (own | main).count_ones()).sum())
}

/// How a sleep on a shared word ended.
#[cfg(target_env = "gnu")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Slept {
    Woken,
    /// The word did not have the value.
    NotAtAll,
    /// A signal handler ran on this thread.
    Signalled,
    TimedOut,
}

/// Every channel of a shared word.
#[cfg(target_env = "gnu")]
pub(crate) const ANY_CHANNEL: u32 = u32::MAX;

/// As `wait`, on a word that other processes may have mapped. The word has 32 channels, one for each
/// bit, and only a wake-up on one of the sleeper's `channels` reaches it.
#[cfg(target_env = "gnu")]
pub(crate) fn wait_shared(
    word: &AtomicU32,
    expected: u32,
    channels: u32,
    deadline: Option<u64>,
) -> Slept {
    match sleep(word, 0, expected, channels as i32, deadline) {
        Ok(_) => Slept::Woken,
        Err(libc::EAGAIN) => Slept::NotAtAll,
        Err(libc::EINTR) => Slept::Signalled,
        Err(_) => Slept::TimedOut,
    }
}

/// Wakes the first sleeper on any of `channels`, and says whether there was one.
#[cfg(target_env = "gnu")]
pub(crate) fn wake_one_shared(word: *const AtomicU32, channels: u32) -> bool {
    futex(word, FUTEX_WAKE_BITSET, 1, None, channels as i32).is_ok_and(|woken| woken > 0)
}

#[cfg(target_env = "gnu")]
pub(crate) fn wake_all_shared(word: *const AtomicU32, channels: u32) {
    _ = futex(word, FUTEX_WAKE_BITSET, EVERYONE, None, channels as i32);
}

type Answer = Result<libc::c_long, libc::c_int>;

fn sleep(
    word: &AtomicU32,
    scope: i32,
    expected: u32,
    bitset: i32,
    deadline: Option<u64>,
) -> Answer {
    // FUTEX_WAIT_BITSET takes an absolute monotonic time, so interruptions cannot stretch it.
    futex(word, FUTEX_WAIT_BITSET | scope, expected, deadline.and_then(timespec).as_ref(), bitset)
}

#[inline(never)]
fn futex(
    word: *const AtomicU32,
    operation: i32,
    value: u32,
    until: Option<&libc::timespec>,
    bitset: i32,
) -> Answer {
    let until = until.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: `errno` is this thread's own. The kernel checks the addresses it is given and writes
    // to neither, and a wake does not even read the word.
    keeping_errno(|| unsafe {
        match libc::syscall(libc::SYS_futex, word, operation, value, until, 0usize, bitset) {
            -1 => Err(*errno()),
            result => Ok(result),
        }
    })
}
