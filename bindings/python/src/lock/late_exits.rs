//! Holds on shared regions whose `with` block ended on another thread.
//!
//! The kernel ties a shared region's mutex to the thread that locked it, so only that thread can
//! leave. It does so at its next use of any shared region, or when it ends. The main thread is asked
//! to at once.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;
use whenlock::raw::{Mode, Native, Role, this_thread};

use super::memory::Memory;
use crate::cpython::{lock, threads};

/// Each with the thread that has to leave it.
static DUE: Mutex<Vec<(usize, Memory)>> = Mutex::new(Vec::new());
/// Relaxed: the list has its own lock, and a thread that misses the news finds it next time.
static ANY: AtomicBool = AtomicBool::new(false);

fn with_list<R>(work: impl FnOnce(&mut Vec<(usize, Memory)>) -> R) -> R {
    let mut list = lock(&DUE);
    let result = work(&mut list);
    ANY.store(!list.is_empty(), Relaxed);
    result
}

pub(super) fn add(py: Python<'_>, thread: usize, region: Memory) {
    with_list(|list| list.push((thread, region)));
    threads::ask_main_to(py, |_| leave_own());
}

/// Leaves the regions that this thread has to, now and again when it ends.
pub(super) fn leave_own() {
    struct AtThreadsEnd;
    impl Drop for AtThreadsEnd {
        fn drop(&mut self) {
            leave_own();
        }
    }
    thread_local!(static AT_THREADS_END: AtThreadsEnd = const { AtThreadsEnd });

    _ = AT_THREADS_END.try_with(|_| ());
    if !ANY.load(Relaxed) {
        return;
    }
    let own: Vec<_> =
        with_list(|list| list.extract_if(.., |(thread, _)| *thread == this_thread()).collect());
    for (_, region) in own {
        if region.my_hold() == Some((Mode::Write, Role::Entered)) {
            // SAFETY: this thread holds it. A shared region runs no Python code on the way out.
            _ = unsafe { region.leave(Mode::Write, &Native) };
        }
    }
}
