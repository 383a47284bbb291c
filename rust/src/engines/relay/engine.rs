//! The engine's fields, and what needs no waiting.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::overtaking::Overtaking;
use super::queue::SharedQueue;
use super::state::{ONE_READER, RESERVED, State, TASK_FIRST};
use super::waiter::Wakeups;
use crate::call::{Hold, Mode, Occupancy, WaiterInfo};
use crate::sys::atomics::const_fn;
use crate::wait::{Poller, Polling};

#[repr(C)]
pub(crate) struct Relay {
    pub(super) state: State,
    /// Bodies that have ended. Relaxed: only the holder writes it, and to others it is a hint.
    pub(super) exits: AtomicU32,
    pub(super) overtaking: Overtaking,
    pub(super) queue: SharedQueue,
}

impl Relay {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self {
                state: State::new(),
                exits: AtomicU32::new(0),
                overtaking: Overtaking::new(),
                queue: SharedQueue::new(),
            }
        }
    }

    #[inline]
    pub(crate) fn try_take<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        let state = self.state.guess(0, occupancy);
        if state & (RESERVED | TASK_FIRST) != 0 {
            return None;
        }
        self.state.try_take(state, Mode::Write, occupancy)
    }

    pub(crate) fn dismiss_waiters(&self) -> Wakeups {
        let mut dismissed = Wakeups::default();
        self.queue.lock().dismiss_all(&mut dismissed);
        dismissed
    }

    pub(crate) fn is_free(&self) -> bool {
        self.state.is_free()
    }

    #[inline]
    pub(crate) fn readers(&self) -> u32 {
        self.state.load() / ONE_READER
    }

    #[inline]
    pub(crate) fn exits(&self) -> u32 {
        self.exits.load(Relaxed)
    }

    #[inline]
    pub(super) fn count_exit(&self) {
        self.exits.store(self.exits().wrapping_add(1), Relaxed);
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(super) fn poller(&self, polling: Polling) -> Poller<'_> {
        Poller::new(self.address(), polling, Some(&self.overtaking.pace))
    }

    pub(crate) fn for_each_waiter(&self, mut visit: impl FnMut(&WaiterInfo)) {
        // One that is leaving may have gone already, and taken its guard with it.
        self.queue.lock().for_each(|node| _ = (!node.is_leaving()).then(|| visit(&node.info)));
    }
}
