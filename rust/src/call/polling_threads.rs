//! Whether this thread polls tasks.
//!
//! A thread must not block for the sake of a task that it may have to poll itself. Nothing says which
//! thread an executor will use next, so every thread that has polled a task counts, until it is plain
//! that other threads do the polling. It is a hint: a wrong one costs a wait that ends by itself.

use std::cell::Cell;

use crate::sys::atomics::per_thread;

/// A task that has come and lost this often, while this thread polled nothing, does not need it. A
/// worker that drops a batch of permits can see a few losses, but hardly this many.
const LOSSES_AS_PROOF: u8 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Polled {
    Never,
    Lately,
    /// Not since it went ahead of the task that began to wait at `since`, and had these `losses`.
    NotSince {
        since: u64,
        losses: u8,
    },
}

per_thread! { static POLLED: Cell<Polled> = Cell::new(Polled::Never); }

#[inline]
pub(crate) fn note_poll() {
    POLLED.with(|polled| polled.set(Polled::Lately));
}

pub(crate) fn includes_this_one() -> bool {
    POLLED.with(Cell::get) != Polled::Never
}

/// This thread goes ahead of the task that began to wait at `since`, and has had these `losses`.
pub(crate) fn note_going_ahead(since: u64, losses: u8) {
    POLLED.with(|polled| match polled.get() {
        Polled::Never => {}
        Polled::NotSince { since: known, losses: before } if known == since => {
            if losses.saturating_sub(before) >= LOSSES_AS_PROOF || losses == u8::MAX {
                polled.set(Polled::Never);
            }
        }
        _ => polled.set(Polled::NotSince { since, losses }),
    });
}
