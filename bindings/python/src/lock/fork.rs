//! What the child of a fork has to clear of threads that it did not inherit.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;
use whenlock::raw::{RawRegion, RawToken};

use super::holds::Held;
use super::posts;
use super::registry::{REGIONS, TOKENS};
use super::state::LOCKS;
use crate::callers::Caller;
use crate::callers::host::{self, Thread};

static FORKS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    let Some(register) = py.import("os")?.getattr_opt("register_at_fork")? else { return Ok(()) };
    let hooks = [("after_in_child", wrap_pyfunction!(after_fork, module)?)];
    register.call((), Some(&hooks.into_py_dict(py)?)).map(drop)
}

/// How many forks lie between the first process and this one.
pub(super) fn generation() -> usize {
    FORKS.load(Relaxed)
}

/// Only the thread or the greenlet that forked stays inside its regions.
///
/// # Safety
///
/// The calling thread is the only one in the process.
#[pyfunction]
unsafe fn after_fork(py: Python<'_>) {
    host::forget_other_threads();
    FORKS.fetch_add(1, Relaxed);
    let greenlet = Caller::greenlet(py).ok().flatten().map(|greenlet| greenlet.name());
    // SAFETY: the caller's promise. What is listed is alive, and nothing below drops any of it. A
    // waiter checks the generation before it goes on.
    unsafe {
        for lock in LOCKS.items().into_iter().map(|lock| lock.as_ref()) {
            for held in lock.holds.take_others(greenlet) {
                // The core keeps what this thread holds, and forgets what a task does.
                if let (Held::ByThisThread(..), Some((mode, _))) = (held, lock.memory.my_hold()) {
                    lock.memory.pass_to_task(mode, &Thread::new(py));
                }
            }
        }
        REGIONS.items().into_iter().for_each(|region| RawRegion::after_fork(region.as_ptr()));
        let mut families = BTreeSet::new();
        for token in TOKENS.items() {
            std::iter::successors(Some(token), |token| token.as_ref().parent())
                .all(|token| families.insert(token));
        }
        RawToken::after_fork(families.iter().copied());
    }
    // SAFETY: the regions have been cleared above.
    unsafe { posts::after_fork(py) };
}
