//! Blocks that have outlived their thread, as one in a suspended generator can.
//!
//! The core knows a writer by the system's id for its thread. The system soon gives that id to a new
//! thread, the *namesake*, which would then count as being inside.

use pyo3::prelude::*;
use whenlock::raw::{Mode, Native, this_thread};

use super::{Lock, leftovers};

impl Lock {
    /// Call before asking the core anything about this thread, which includes entering.
    #[inline(always)]
    pub(super) fn settle_old_holds(&self, py: Python<'_>) {
        if self.views.is_some() {
            leftovers::leave_own();
        }
        if self.threads.has_namesake() {
            self.disown(py);
        }
        if !self.tasks.is_empty() && !self.tasks.any_on_this_thread() {
            self.memory.unpin_task();
        }
    }

    #[cold]
    fn disown(&self, py: Python<'_>) {
        let id = this_thread();
        let is_taken_for_holder = self.memory.writer_thread() == Some(id);
        if is_taken_for_holder && self.views.is_none() {
            // The block goes on, so its hold needs another id, and only a thread can give it one. If
            // none can be started, the next call tries again.
            return std::thread::scope(|scope| {
                _ = std::thread::Builder::new().spawn_scoped(scope, || self.adopt_hold_of(id));
            });
        }
        self.threads.take_writer(id);
        if is_taken_for_holder {
            // SAFETY: the handle names this thread. The kernel has taken the mutex back, so this only
            // clears that name, and the next entry still hears of the death.
            _ = unsafe { self.memory.leave(Mode::Write, &Native) };
        }
        self.views.iter().for_each(|views| views.end_body(py, id));
    }

    fn adopt_hold_of(&self, id: usize) {
        if let Some((mut hold, block)) = self.threads.take_writer(id)
            // SAFETY: it had a record, so it has not been given up, and its thread has ended.
            && unsafe { self.memory.take_over(&mut hold) }.is_ok()
        {
            self.threads.add(&self.memory, Mode::Write, block);
        }
    }
}
