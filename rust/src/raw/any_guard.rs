//! Waiting for any one of several guards on one region.

#![allow(unsafe_code, reason = "it is a request")]

use std::cell::Cell;

use super::waits::Rotation;
use crate::call::{Goal, Identity, Request, Runtime};

/// A guard that is true when one of its arms is, and remembers which.
pub struct Choice<F> {
    test: F,
    order: Rotation,
    runtime: Runtime,
    chosen: Cell<usize>,
}

impl<F: Fn(usize) -> Option<bool>> Choice<F> {
    /// `test(i)` evaluates arm `i`, and gives `None` if its guard fails.
    ///
    /// # Safety
    ///
    /// `test` keeps the promises of [`Request::evaluate`], on the threads of `runtime`.
    pub unsafe fn new(arms: usize, is_ordered: bool, runtime: Runtime, test: F) -> Self {
        Self { test, order: Rotation::next(arms, is_ordered), runtime, chosen: Cell::new(0) }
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
        for arm in self.order.arms() {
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
