//! A thread as a waiter: it polls, stands in line, sleeps, and competes again. Its node is on its
//! own stack.

#![allow(unsafe_code, reason = "lending a node on the stack to the queue")]

use super::engine::Relay;
use super::entering::{Attempt, TASK_FIRST_TIME, Turn};
use super::polling::{self, Poller};
use super::state::TASK_FIRST;
use super::waiter::{Node, Verdict};
use crate::call::{Call, Ended, Error, Hold, Host, Mode, Native, Runtime, Start};
use crate::wait::{Deadline, Semaphore, Timeout};

/// It only has to be much shorter than [`TASK_FIRST_TIME`], and no scenario measures it.
const TASK_FIRST_NAP: Timeout = Timeout::from_nanos(100_000);

/// A holder from the same runtime cannot run while this thread spins with the host's lock.
fn may_spin(call: &Call<'_, '_, impl Host>) -> bool {
    call.host.runtime() == Runtime::NATIVE
}

impl Relay {
    /// Waits until the call is inside with its guard true, or until its deadline.
    pub(crate) fn wait<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let mut attempt = Attempt::first(start);
        if call.seniority.since.is_none() && may_spin(call) && call.reason_to_stop().is_none() {
            self.pacing.count_wait();
            if let Some(result) = self.poll_out_of_line(call, &mut attempt) {
                self.pacing.count_poll_that_paid();
                return result;
            }
        }
        loop {
            if attempt.hold.is_none()
                && let Some(Turn::Ends(result)) = self.compete(call, &mut attempt)
            {
                return result;
            }
            match self.stand_in_line(call, &mut attempt)? {
                None => {}
                Some(Verdict::Served) => return Err(Ended::Served),
                Some(Verdict::Failed) => return Err(Ended::Failed),
                Some(Verdict::Dismissed) => {
                    return Err(call.reason_to_stop().unwrap_or(Error::Timeout).into());
                }
                woken => attempt = Attempt::after(woken),
            }
        }
    }

    /// Tries for a short while without standing in line, if that is likely to pay.
    fn poll_out_of_line<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Result<Hold<'r>, Ended>> {
        if !self.pacing.should_poll(call.occupancy) {
            return None;
        }
        let (poller, mut false_at) = (Poller::new(&self.pacing), None);
        let mut let_go = |attempt: &mut Attempt<'_>| {
            if attempt.hold.is_some() {
                let exits = self.pacing.exits().wrapping_add(attempt.changed.into());
                false_at = Some(exits);
                self.step_back(call, attempt);
                poller.tell_stuck(exits);
            }
            false_at
        };
        let_go(attempt);
        poller.poll(call.deadline, || {
            // Nothing is gained by testing an unchanged state, or by a share that a writer cannot use.
            let has_readers = || call.terms.mode == Mode::Write && self.readers() > 0;
            if let_go(attempt) == Some(self.pacing.exits()) || has_readers() {
                return None;
            }
            if let Turn::Ends(result) = self.try_turn(call, attempt)? {
                return Some(result);
            }
            let_go(attempt);
            None
        })
    }

    /// Tries once more before standing in line. An heir spins for it, but never yields, because the
    /// other waiters depend on it.
    fn compete<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Turn<'r>> {
        self.let_overdue_task_enter(call);
        let spins = attempt.heir && may_spin(call) && !call.deadline.has_passed();
        let mut try_turn = || self.try_turn(call, attempt);
        try_turn().or_else(|| if spins { Poller::new(&self.pacing).spin(try_turn) } else { None })
    }

    /// Joins the queue, and waits there for a verdict. `None` means that it did not join, because
    /// the call may be able to enter after all.
    fn stand_in_line(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        attempt: &mut Attempt<'_>,
    ) -> Result<Option<Verdict>, Error> {
        let mut waiter = self.waiter(call, attempt, None);
        let delegates = call.request.delegates();
        waiter.yields = may_spin(call)
            && self.pacing.should_yield_in_line(waiter.joined, delegates, call.occupancy);
        // SAFETY: once it has joined, the waiter stays here until `sleep` has seen it out again.
        let node = unsafe { Node::new(&waiter) };
        let joined = self.join(node, call, attempt)?;
        Ok(joined.then(|| call.host.detached(|| self.sleep(node, call))))
    }

    /// Waits until `node` is out of the queue, by somebody's verdict or of its own accord.
    fn sleep(&self, node: Node, call: &Call<'_, '_, impl Host>) -> Verdict {
        let semaphore = &node.semaphore;
        let woken = node.yields
            && polling::yield_in_line(node.joined, call.deadline, || semaphore.is_raised())
            || call.sleep_on(semaphore, false, || false);
        let withdrawn = !woken && node.begin_leaving() && self.queue.lock().withdraw(node);
        if !woken && !withdrawn {
            semaphore.lower();
        }

        let verdict = node.verdict();
        if Attempt::after(Some(verdict)).heir && !call.host.will_resume() {
            // It passes its duty on as the native thread that it is while detached.
            self.resign(&call.with_host(&Native), Attempt::after(Some(verdict)));
            return Verdict::Dismissed;
        }
        verdict
    }

    /// Has somebody else do the round that the heir owes, or else does it and leaves.
    fn resign<'r>(&self, call: &Call<'r, '_, Native>, mut heir: Attempt<'r>) {
        while !self.request_round(call, &heir) {
            self.state.clear(TASK_FIRST);
            heir.hold = self.take(call, &mut heir);
            if heir.hold.is_some() {
                return self.step_back(call, &mut heir);
            }
        }
    }

    /// Gives an overdue task its moment to enter first.
    fn let_overdue_task_enter(&self, call: &Call<'_, '_, impl Host>) {
        if !self.is_task_first() {
            return;
        }
        let end = if cfg!(loom) {
            Deadline::from_nanos(0)
        } else {
            TASK_FIRST_TIME.start().min(call.deadline)
        };
        call.host.detached(|| {
            while self.is_task_first() {
                if end.has_passed() {
                    return self.state.clear(TASK_FIRST);
                }
                Semaphore::lowered().lower_unless(end.min(TASK_FIRST_NAP.start()), false, || false);
            }
        });
    }
}
