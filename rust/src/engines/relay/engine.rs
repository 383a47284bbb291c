//! The engine's fields, and what needs no waiting.

use super::pacing::Pacing;
use super::queue::SharedQueue;
use super::state::{ONE_READER, RESERVED, State, TASK_FIRST};
use super::waiter::Wakeups;
use crate::call::{Hold, Mode, Occupancy, WaiterInfo};
use crate::sys::atomics::const_fn;

#[repr(C)]
pub(crate) struct Relay {
    pub(super) state: State,
    pub(super) pacing: Pacing,
    pub(super) queue: SharedQueue,
}

impl Relay {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self { state: State::new(), pacing: Pacing::new(), queue: SharedQueue::new() }
        }
    }

    #[inline]
    pub(crate) fn try_take<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        let state = self.state.load();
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

    pub(crate) fn exits(&self) -> u32 {
        self.pacing.exits()
    }

    pub(crate) fn for_each_waiter(&self, mut visit: impl FnMut(&WaiterInfo)) {
        self.queue.lock().for_each(|node| visit(&node.info));
    }
}
