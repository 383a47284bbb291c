//! A name for a thread that, unlike the system's, no later thread is given.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

thread_local!(static SERIAL: Cell<usize> = const { Cell::new(0) });

/// The calling thread's, which is not 0. It stays the same in the child of a fork.
#[inline]
pub(super) fn get() -> usize {
    static GIVEN: AtomicUsize = AtomicUsize::new(0);

    SERIAL.with(|serial| {
        if serial.get() == 0 {
            serial.set(GIVEN.fetch_add(1, Relaxed) + 1);
        }
        serial.get()
    })
}
