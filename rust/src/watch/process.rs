//! What watches every region in this process. It is found out at the first entry.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::{self, races};

const UNREAD: u8 = 1;
const CHECK_MODE: u8 = 2;
const RACE_DETECTOR: u8 = 4;

static WATCHERS: AtomicU8 = AtomicU8::new(if cfg!(loom) { 0 } else { UNREAD });

#[inline]
pub(crate) fn may_be_on() -> bool {
    WATCHERS.load(Relaxed) != 0
}

pub(super) fn is_on() -> bool {
    if WATCHERS.load(Relaxed) == UNREAD {
        let checking = if sys::switch(c"WHENLOCK_CHECK") == Some(true) { CHECK_MODE } else { 0 };
        let detecting = if races::are_detected() { RACE_DETECTOR } else { 0 };
        races::ignore(&WATCHERS);
        WATCHERS.store(checking | detecting, Relaxed);
    }
    may_be_on()
}

#[inline]
pub(crate) fn is_checking() -> bool {
    WATCHERS.load(Relaxed) & CHECK_MODE != 0
}
