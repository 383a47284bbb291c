//! User code that has nobody to report a panic to.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `work`, and lets no panic out. The panic hook has already reported it.
pub(crate) fn contain<R>(work: impl FnOnce() -> R) -> Option<R> {
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    // The payload's destructor is user code too. If that panics in turn, its own payload leaks.
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    None
}
