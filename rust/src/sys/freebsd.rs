//! FreeBSD.

#![allow(unsafe_code, reason = "system calls")]

use std::ptr;
use std::sync::atomic::AtomicU32;

use libc::{_umtx_time, UMTX_ABSTIME, UMTX_OP_WAIT_UINT_PRIVATE, UMTX_OP_WAKE_PRIVATE};

use super::priority::Priority;
use super::unix::{CLOCK, keeping_errno, timespec};

const EVERYONE: u32 = i32::MAX as u32;

pub(crate) fn wait(word: &AtomicU32, expected: u32, _: Priority, deadline: Option<u64>) -> bool {
    let until = deadline.and_then(timespec).map(|time| _umtx_time {
        _timeout: time,
        _flags: UMTX_ABSTIME,
        _clockid: CLOCK as u32,
    });
    umtx(word, UMTX_OP_WAIT_UINT_PRIVATE, expected, until.as_ref()) == 0
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    umtx(word, UMTX_OP_WAKE_PRIVATE, if priority == Priority::High { EVERYONE } else { 1 }, None);
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    umtx(word, UMTX_OP_WAKE_PRIVATE, EVERYONE, None);
}

fn umtx(word: *const AtomicU32, operation: i32, value: u32, until: Option<&_umtx_time>) -> i32 {
    // The size, passed as if it were a pointer, tells a `_umtx_time` from a `timespec`.
    let size = ptr::without_provenance_mut(until.map_or(0, size_of_val));
    let until = until.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the kernel checks the addresses it is given and writes to neither, and a wake does
    // not even read the word.
    keeping_errno(|| unsafe {
        libc::_umtx_op(word as _, operation, value.into(), size, until as _)
    })
}
