//! The engine's fields, and what needs no waiting.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::allowance::Allowance;
use super::overtaking::Overtaking;
use super::queue::SharedQueue;
use super::state::{CLAIMED, ONE_READER, POSTED, RESERVED, State, TURN_OUT};
use super::wakeups::Wakeups;
use crate::call::{BusyHistory, Executor, Hold, Mode, Occupancy, WaiterInfo};
use crate::sys::atomics::const_fn;
use crate::wait::{Poller, Polling};

#[repr(C)]
pub(crate) struct Relay {
    pub(super) state: State,
    /// Bodies that have ended. Relaxed: only the holder writes it, and to others it is a hint.
    pub(super) exits: AtomicU32,
    pub(super) overtaking: Overtaking,
    pub(crate) busy_history: BusyHistory,
    pub(super) followers: Allowance,
    pub(super) queue: SharedQueue,
}

impl Relay {
    const_fn! {
        pub(crate) fn new(is_fair: bool) -> Self {
            Self::with(Overtaking::new(is_fair, 0))
        }
    }

    const_fn! {
        fn with(overtaking: Overtaking) -> Self {
            Self {
                state: State::new(),
                exits: AtomicU32::new(0),
                overtaking,
                busy_history: BusyHistory::new(),
                followers: Allowance::new(),
                queue: SharedQueue::new(),
            }
        }
    }

    /// What is left of it in the child of a fork.
    pub(crate) fn after_fork(&self) -> Self {
        Self::with(Overtaking::new(self.is_fair(), self.overtaking.forks() + 1))
    }

    #[inline]
    pub(crate) fn is_fair(&self) -> bool {
        self.overtaking.is_fair()
    }

    #[inline]
    pub(crate) fn try_take<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        let state = self.state.guess(0, occupancy);
        if state & (RESERVED | CLAIMED | POSTED) != 0 {
            return None;
        }
        self.state.try_take(state, Mode::Write, occupancy)
    }

    /// Whether a task of `executor` has been woken for what a newcomer with this `code` wants.
    #[inline]
    pub(crate) fn has_turn_for(&self, executor: Executor, code: impl FnOnce() -> usize) -> bool {
        self.state.load() & TURN_OUT != 0 && {
            let code = code();
            self.queue
                .with(&mut Wakeups::default(), |it| it.has_turn_before(executor, code, u64::MAX))
        }
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.state.load() & (RESERVED | CLAIMED) != 0
    }

    #[inline]
    pub(crate) fn has_posts(&self) -> bool {
        self.state.load() & POSTED != 0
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
        Poller::new(self.address(), polling, Some(&self.overtaking.entry_rate))
    }

    pub(crate) fn for_each_waiter(&self, mut visit: impl FnMut(&WaiterInfo)) {
        self.queue.with(&mut Wakeups::default(), |line| {
            // One that is leaving may have gone already, and taken its guard with it.
            line.for_each(|node| _ = (!node.mailbox.is_leaving()).then(|| visit(&node.info)));
        });
    }
}
