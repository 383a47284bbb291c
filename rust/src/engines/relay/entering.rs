//! The steps of a call that has to wait, whether it is a thread's or a task's: take the region and
//! test the guard, or else join the line.

use super::engine::Relay;
use super::overtaking::OVERDUE;
use super::state::{
    HELD, ONE_READER, QUEUED, RESERVED, TASK_FIRST, UNTESTED, WAKING, WRITER_WAITS,
};
use super::waiter::{Node, Verdict, Waiter, WakeTask};
use crate::call::{Call, Ended, Error, Executor, Hold, Host, Mode, Start};

/// One try at getting in: what the call has, and so what it owes the other waiters.
#[derive(Default)]
pub(super) struct Attempt<'r> {
    /// Why it was last woken.
    woken: Option<Verdict>,
    /// It must do a round, or resign to a holder who will.
    pub(super) heir: bool,
    pub(super) hold: Option<Hold<'r>>,
    /// It holds the baton, and has run a body.
    pub(super) changed: bool,
    /// It is a writer that holds a share, and found its guard true.
    blocked: bool,
}

impl<'r> Attempt<'r> {
    pub(super) fn first(start: Start<'r>) -> Self {
        let (changed, hold) = match start {
            Start::Outside => (false, None),
            Start::GuardFalse(hold) => (false, Some(hold)),
            Start::SteppingOut(hold) => (hold.mode() == Mode::Write, Some(hold)),
        };
        Self { hold, changed, ..Self::default() }
    }

    pub(super) fn after(woken: Option<Verdict>) -> Self {
        let heir = matches!(woken, Some(Verdict::Eligible | Verdict::Untested));
        Self { woken, heir, ..Self::default() }
    }

    /// The notes after `call` takes the region, and the mode that it takes it in, if it may.
    fn grant(&self, call: &Call<'_, '_, impl Host>, state: u32) -> Option<(u32, Mode)> {
        let invited = self.woken == Some(Verdict::Invited);
        let overdue = invited && call.seniority.losses >= OVERDUE;
        if state & RESERVED != 0 && !self.heir || state & TASK_FIRST != 0 && !overdue {
            return None;
        }
        let notes = state & !(RESERVED | TASK_FIRST);
        let reads = call.terms.mode == Mode::Read;
        if state & HELD == 0 && !reads {
            return Some((if self.heir { notes & !WAKING } else { notes }, Mode::Write));
        }
        let shareable = state & HELD == 0 || state >= ONE_READER;
        let admitted = state & WRITER_WAITS == 0 || self.heir || reads && invited;
        (shareable && admitted).then_some((notes, Mode::Read))
    }
}

/// What came of taking the region.
pub(super) enum Turn<'r> {
    /// The call is over.
    Ends(Result<Hold<'r>, Ended>),
    /// It has to wait, and its attempt still holds the region.
    Waits,
}

impl Relay {
    /// Takes the region if the call may, and tests its guard. The attempt holds nothing yet.
    pub(super) fn try_turn<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Turn<'r>> {
        let hold = self.take(call, attempt)?;
        let tested = call.test(&hold);
        if tested == Ok(true) && hold.mode() == call.terms.mode {
            if attempt.heir {
                self.invite_readers(&hold, call.host);
            }
            return Some(Turn::Ends(Ok(hold)));
        }
        attempt.hold = Some(hold);
        attempt.blocked = tested == Ok(true);
        let Err(ended) = tested else { return Some(Turn::Waits) };
        self.step_back(call, attempt);
        Some(Turn::Ends(Err(ended)))
    }

    /// Takes the region and occupies it, if the call may.
    pub(super) fn take<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Hold<'r>> {
        let grant = |state| attempt.grant(call, state).map(|(notes, mode)| (notes, Some(mode)));
        let hold = self.state.update_and_take(call.occupancy, grant)?;
        // With the baton, the state says what is due. With a share, the heir has a round to do.
        attempt.heir &= hold.mode() == Mode::Read;
        hold.occupy();
        Some(hold)
    }

    /// Makes the holder or the heir look at the queue before the region goes idle, which keeps R1.
    /// An heir resigns by this. It fails if nobody is bound to, or the call could enter.
    pub(super) fn request_round(
        &self,
        call: &Call<'_, '_, impl Host>,
        attempt: &Attempt<'_>,
    ) -> bool {
        let (bound, resigned) = if attempt.heir { (HELD, WAKING) } else { (HELD | RESERVED, 0) };
        self.state.update(|state| {
            (state & bound != 0 && attempt.grant(call, state).is_none())
                .then_some(state & !resigned | QUEUED | UNTESTED)
        })
    }

    /// Gives up whatever `attempt` holds, and starts it afresh.
    pub(super) fn step_back(&self, call: &Call<'_, '_, impl Host>, attempt: &mut Attempt<'_>) {
        if let Attempt { hold: Some(hold), heir, changed, .. } = std::mem::take(attempt) {
            if heir {
                self.invite_readers(&hold, call.host);
            }
            self.leave(hold, changed, call.host);
        }
    }

    pub(super) fn waiter<'a>(
        &self,
        call: &Call<'_, 'a, impl Host>,
        attempt: &Attempt<'_>,
        wake_task: Option<WakeTask>,
    ) -> Waiter<'a> {
        // It has lost if it was kept out, or if a guard that had been true is false again.
        let kept_out = attempt.hold.is_none() || attempt.blocked;
        let lost = attempt.woken.is_some() && kept_out || attempt.woken == Some(Verdict::Eligible);
        let is_back = attempt.woken.is_none() && call.seniority.since.is_some();
        let mut waiter = Waiter::new(call, self.address(), lost, wake_task);
        // Tasks that are invited together come back in order, which the front of the line would reverse.
        waiter.senior =
            (lost || is_back) && (wake_task.is_none() || waiter.executor != Executor::UNKNOWN);
        waiter.queued.untested.set(kept_out);
        waiter
    }

    /// Puts the call's `node` in the queue, unless it must stop. Either way it then owes nothing.
    /// `Ok(false)` means that nothing was done, because the call may be able to enter after all.
    pub(super) fn join(
        &self,
        node: Node,
        call: &mut Call<'_, '_, impl Host>,
        attempt: &mut Attempt<'_>,
    ) -> Result<bool, Error> {
        let own_reason = call.own_reason_to_stop();
        let queue = self.queue.lock();
        // Asked under the lock: the closer either finds this waiter, or has been seen here.
        let stop = call.is_shut_out().then_some(Error::Closed).or(own_reason);
        if attempt.hold.is_none()
            && (attempt.heir || stop.is_none())
            && !queue.is_turn_out(node.executor) // R7
            && !self.request_round(call, attempt)
        {
            return Ok(false);
        }
        if stop.is_none() {
            let notes = if attempt.blocked { QUEUED | UNTESTED | WRITER_WAITS } else { QUEUED };
            if self.state.load() & notes != notes {
                self.state.set(notes);
            }
            call.seniority.losses = node.losses;
            call.stand_in_line(node.info.since);
            queue.push(node);
        }
        drop(queue);
        self.step_back(call, attempt);
        stop.map_or(Ok(true), Err)
    }

    /// Whether entrants are to wait a moment for an overdue task.
    pub(super) fn is_task_first(&self) -> bool {
        self.state.load() & TASK_FIRST != 0
    }
}
