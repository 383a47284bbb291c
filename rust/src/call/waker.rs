//! The one place that keeps a task's waker.
//!
//! Cloning, waking and dropping a waker all run the executor's code, which may panic. So the engine
//! and the token never touch one, and only ask the slot for it. The task's own poll handles its
//! waker before and after everything else, when a panic finds nothing half done. Any other thread
//! wakes it with the panic contained.

use std::sync::PoisonError;
use std::task::Waker;

use super::panics::contain;
use crate::sys::atomics::Mutex;

/// How a wait whose places are on the heap is told to look again.
pub trait Wake {
    /// It may run any code, so the caller holds no lock.
    fn wake(&self);
}

enum Slot {
    /// The task is being polled, or has not started.
    Running,
    Pending(Waker),
    Woken,
}

pub struct WakerSlot(Mutex<Slot>);

/// A wake-up that is due, to be sent once the sender holds no lock.
#[must_use]
pub(crate) struct Due(Slot);

impl WakerSlot {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Slot::Running))
    }

    fn with<R>(&self, work: impl FnOnce(&mut Slot) -> R) -> R {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Forgets the last poll's waker, and any wake-up so far.
    pub(crate) fn clear(&self) {
        drop(self.with(|slot| std::mem::replace(slot, Slot::Running)));
    }

    /// Ends a poll that is pending. If a wake-up has come since the slot was cleared, the poll may
    /// have missed the reason for it, so the task is woken at once.
    pub(crate) fn keep(&self, waker: &Waker) {
        let mut waker = Slot::Pending(waker.clone());
        self.with(|slot| {
            if !matches!(slot, Slot::Woken) {
                std::mem::swap(slot, &mut waker);
            }
        });
        if let Slot::Pending(waker) = waker {
            waker.wake();
        }
    }

    /// Marks the task as woken. It runs no user code.
    pub(crate) fn take(&self) -> Due {
        Due(self.with(|slot| std::mem::replace(slot, Slot::Woken)))
    }
}

impl Wake for WakerSlot {
    fn wake(&self) {
        self.take().send();
    }
}

impl Due {
    pub(crate) fn send(self) {
        if let Slot::Pending(waker) = self.0 {
            contain(|| waker.wake());
        }
    }
}
