//! Waiting for any one of several guards.

#![allow(unsafe_code, reason = "it is a request")]

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::call::{Goal, Identity, Request, Runtime};

/// A guard that is true when one of its arms is, and remembers which.
pub struct Choice<F> {
    test: F,
    arms: usize,
    first: usize,
    runtime: Runtime,
    chosen: Cell<usize>,
}

impl<F: Fn(usize) -> Option<bool>> Choice<F> {
    /// `test(i)` evaluates arm `i`, and gives `None` if its guard fails.
    ///
    /// # Safety
    ///
    /// `test` keeps the promises of [`Request::evaluate`], on the threads of `runtime`.
    pub unsafe fn new(arms: usize, runtime: Runtime, test: F) -> Self {
        const STEP: u32 = 0x9e37_79b9;
        /// Threads start at different turns, since each may make only one call.
        static FIRST_TURN: AtomicU32 = AtomicU32::new(0);
        thread_local!(static TURN: Cell<Option<u32>> = const { Cell::new(None) });

        // Each call starts at another arm, so none is starved. Counting up by one would fall into
        // step with a thread that alternates between choices. Steps of the golden ratio cannot.
        let turn = TURN.get().unwrap_or_else(|| FIRST_TURN.fetch_add(STEP, Relaxed));
        TURN.set(Some(turn.wrapping_add(STEP)));
        let first = ((u128::from(turn) * arms as u128) >> 32) as usize;
        Self { test, arms, first, runtime, chosen: Cell::new(0) }
    }

    /// The arm whose guard was true at entry.
    pub fn chosen(&self) -> usize {
        self.chosen.get()
    }
}

// SAFETY: the promise made to `new`. The identity is unique, and only the holder sets `chosen`.
unsafe impl<F: Fn(usize) -> Option<bool>> Request for Choice<F> {
    fn goal(&self) -> Goal {
        Goal::True
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        for arm in (self.first..self.arms).chain(0..self.first) {
            if (self.test)(arm)? {
                self.chosen.set(arm);
                return Some(1);
            }
        }
        Some(0)
    }

    fn identity(&self) -> Identity {
        [0, self.chosen.as_ptr().addr(), 0]
    }

    fn runtime(&self) -> Runtime {
        self.runtime
    }
}
