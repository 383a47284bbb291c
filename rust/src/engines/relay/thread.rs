//! A thread as a waiter: it polls, stands in line, sleeps, and competes again. Its node is on its
//! own stack.

#![allow(unsafe_code, reason = "lending a node on the stack to the queue")]

use crossbeam_utils::CachePadded;

use super::engine::Relay;
use super::entering::{Attempt, Turn};
use super::state::TASK_FIRST;
use super::waiter::{Node, Verdict};
use crate::call::{Call, Ended, Error, Hold, Host, Mode, Native, Runtime, Start};
use crate::wait::{Deadline, Poller, Polling, Semaphore, Timeout};

/// It only has to be much shorter than the wait for an overdue task, and much longer than a wake-up.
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
        if call.seniority.since.is_none()
            && may_spin(call)
            && call.reason_to_stop().is_none()
            && let Some(result) = self.poll_out_of_line(call, &mut attempt)
        {
            return result;
        }
        loop {
            if attempt.hold.is_none() {
                self.let_overdue_task_enter(call);
                if let Some(Turn::Ends(result)) = self.try_turn(call, &mut attempt) {
                    return result;
                }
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
        let may_be_served = call.request.delegates() && !self.overtaking.pace.is_tight();
        let mut poller =
            self.poller(if may_be_served { Polling::BeforeLine } else { Polling::BeforeSleep });
        if !poller.is_willing() {
            return None;
        }
        let mut false_at = None;
        let mut let_go = |attempt: &mut Attempt<'_>, poller: &mut Poller| {
            if attempt.hold.is_some() {
                let exits = self.exits().wrapping_add(attempt.changed.into());
                false_at = Some(exits);
                self.step_back(call, attempt);
                poller.tell_stuck(exits);
            }
            false_at
        };
        let_go(attempt, &mut poller);
        poller.until(
            call.deadline,
            || self.exits(),
            |poller| {
                // Nothing is gained by testing an unchanged state, or by a share that a writer cannot use.
                let has_readers = || call.terms.mode == Mode::Write && self.readers() > 0;
                if let_go(attempt, poller) == Some(self.exits()) || has_readers() {
                    return None;
                }
                if let Turn::Ends(result) = self.try_turn(call, attempt)? {
                    return Some(result);
                }
                let_go(attempt, poller);
                None
            },
        )
    }

    /// Joins the queue, and waits there for a verdict. `None` means that it did not join, because
    /// the call may be able to enter after all.
    fn stand_in_line(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        attempt: &mut Attempt<'_>,
    ) -> Result<Option<Verdict>, Error> {
        let waiter = CachePadded::new(self.waiter(call, attempt, None));
        // SAFETY: once it has joined, the waiter stays here until `sleep` has seen it out again.
        let node = unsafe { Node::new(&*waiter) };
        let joined = self.join(node, call, attempt)?;
        Ok(joined.then(|| call.host.detached(|| self.sleep(node, call))))
    }

    /// Waits until `node` is out of the queue, by somebody's verdict or of its own accord.
    fn sleep(&self, node: Node, call: &Call<'_, '_, impl Host>) -> Verdict {
        let semaphore = &node.semaphore;
        // The region may be gone by now (R4), so the poller is told nothing of it.
        let poll = || {
            Poller::new(node.region, Polling::InLine, None).until(
                call.deadline,
                || 0,
                |_| semaphore.is_raised().then_some(()),
            )
        };
        // Any other waiter needs a CPU to enter, and each one that yields would delay the heir.
        let woken = call.request.delegates() && may_spin(call) && poll().is_some()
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
            self.overtaking.urgency().time().start().min(call.deadline)
        };
        call.host.detached(|| {
            while self.is_task_first() {
                if end.has_passed() || call.is_shut_out() || call.terms.check_token().is_err() {
                    return self.state.clear(TASK_FIRST);
                }
                Semaphore::lowered().lower_unless(end.min(TASK_FIRST_NAP.start()), false, || false);
            }
        });
    }
}
