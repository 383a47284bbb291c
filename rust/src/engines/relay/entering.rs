//! The one way in for a call that has to wait: take the region and test the guard, or else join the line.

use std::ops::ControlFlow::{self, Break, Continue};
use std::task::Poll;

use super::duty::Due;
use super::engine::Relay;
use super::fan_out::may_follow;
use super::mailbox::Verdict;
use super::overtaking::Entrant;
use super::place::Place;
use super::queue::Line;
use super::state::{
    CLAIMED, GATES, HELD, POSTED, QUEUED, RESERVED, TURN_OUT, UNTESTED, WAKING, WRITER_WAITS,
    has_room,
};
use super::waiter::Purpose;
use crate::call::{
    Call, Driver, Ended, Erased, Error, Executor, Hold, Host, Mode, Runtime, Start, polling_threads,
};
use crate::sys;
use crate::wait::{Deadline, Poller, Polling};

/// One try at getting in: what the call has, and so what it owes the other waiters.
#[derive(Default)]
pub(super) struct Attempt<'r> {
    /// It must do a round, or resign to somebody who will.
    heir: bool,
    /// It has been woken, so it goes before tasks that have not.
    pub(super) invited: bool,
    follows: bool,
    /// It wants a share only to test its guard, and not to stay.
    pub(super) only_tests: bool,
    hold: Option<Hold<'r>>,
    /// It holds the baton, and has run a body.
    changed: bool,
    /// It waits from inside, and has yet to give the region up.
    steps_out: bool,
    /// It is a writer that holds a share, and found its guard true.
    blocked: bool,
}

/// The call is over, or else has to wait and its attempt still holds the region.
type Tested<'r> = Option<Result<Hold<'r>, Ended>>;

impl<'r> Attempt<'r> {
    fn new(start: Start<'r>, woken: Option<Verdict>) -> Self {
        let steps_out = matches!(start, Start::SteppingOut(_));
        let (changed, hold) = match start {
            Start::Outside => (false, None),
            Start::GuardFalse(hold) => (false, Some(hold)),
            Start::SteppingOut(hold) => (hold.mode() == Mode::Write, Some(hold)),
        };
        let heir = woken == Some(Verdict::Heir);
        let invited = matches!(woken, Some(Verdict::Invited | Verdict::Expected));
        let follows = woken == Some(Verdict::Follower);
        Self { heir, invited, follows, hold, changed, steps_out, ..Self::default() }
    }

    /// The notes after a call in `mode` takes the region, and the mode that it takes it in, if it may.
    /// Claims and turns are not asked.
    fn grant(&self, mode: Mode, state: u32, is_fair: bool) -> Option<(u32, Mode)> {
        if state & RESERVED != 0 && !self.heir {
            return None;
        }
        if state & HELD == 0 && mode == Mode::Write {
            let resigned = if self.heir { WAKING | RESERVED } else { 0 };
            return Some((state & !resigned, Mode::Write));
        }
        let admitted = state & WRITER_WAITS == 0
            || self.heir
            || self.only_tests
            || mode == Mode::Read && self.invited;
        // In a fair region, nobody joins an heir among readers before its round.
        let notes = if is_fair { state } else { state & !RESERVED };
        (admitted && has_room(state, Mode::Read)).then_some((notes, Mode::Read))
    }

    /// Whether a woken task of the call's own executor may have to go first.
    fn heeds_turns(&self, call: &Call<'_, '_, impl Host>) -> bool {
        let options = call.options;
        options.driver != Driver::Thread
            && options.executor != Executor::UNKNOWN
            && options.mode == Mode::Write
            && !self.invited
    }
}

impl<'r> Place<'r> {
    /// Enters if the call can. If not, it stands in line, and will be woken when another poll is due.
    pub(crate) fn poll(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Poll<Result<Hold<'r>, Ended>> {
        if !self.has_news() && self.is_on_heap() {
            self.look(call);
        }
        // A call does not hold back for a claim beyond its own time.
        let has_last_try =
            || self.next_look != Deadline::NEVER && call.options.deadline.has_passed();
        if !self.has_news() && !has_last_try() {
            return Poll::Pending;
        }
        // A turn or a claim holds others back until the call is inside, or in line again.
        let expected = (self.verdict() == Some(Verdict::Expected)).then(|| self.ticket.take());
        if expected.is_some() {
            self.note_verdict(call, Some(Verdict::Expected));
        } else if !self.try_to_leave(call) {
            return Poll::Pending;
        }
        let result = match self.woken.take() {
            Some(Verdict::Served) => Err(Ended::Served).into(),
            Some(Verdict::Failed) => Err(Ended::Failed).into(),
            Some(Verdict::Drained) => Err(Error::Closed.into()).into(),
            Some(Verdict::Dismissed) if call.is_shut_out() => Err(Error::Closed.into()).into(),
            woken => self.enter_or_join(call, Attempt::new(start, woken)),
        };
        self.owes_reopening &= !matches!(result, Poll::Ready(Ok(_) | Err(Ended::Served)));
        expected.flatten().into_iter().for_each(|ticket| _ = self.take_out(call, ticket));
        result
    }

    fn enter_or_join(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        mut attempt: Attempt<'r>,
    ) -> Poll<Result<Hold<'r>, Ended>> {
        let relay = self.relay;
        if relay.may_spin(call.host) {
            let spun = match call.options.driver {
                Driver::Thread if attempt.steps_out => relay.spin_as_thread(call, &mut attempt),
                // It has spun before its wait was made.
                Driver::Thread if !attempt.heir && !attempt.follows => None,
                _ => relay.spin_for_holder(call, &mut attempt),
            };
            if let Some(result) = spun {
                return Poll::Ready(result);
            }
        }
        // A new task that finds a turn out is likely to go behind it, which `join` can tell by itself.
        let mut skips_taking = relay.state.load() & GATES == TURN_OUT
            && attempt.heeds_turns(call)
            && call.seniority.since.is_none()
            && call.reason_to_stop().is_none();
        loop {
            if attempt.hold.is_none()
                && !std::mem::take(&mut skips_taking)
                && let Some(Some(result)) = relay.take_and_test(call, &mut attempt)
            {
                return Poll::Ready(result);
            }
            if self.join(call, &mut attempt)? {
                return Poll::Pending;
            }
        }
    }

    /// Puts the call in the queue, unless it must stop. Either way it then owes nothing.
    /// `Ok(false)` means that nothing was done, because the call may be able to enter after all.
    fn join(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Result<bool, Error> {
        let (relay, own_reason) = (self.relay, call.own_reason_to_stop());
        let joined =
            self.stand(call, (tested_in_line(call), Purpose::Enter), |line, node, call| {
                // Asked under the lock: the closer either finds this waiter, or has been seen here.
                let is_drained = attempt.hold.is_some()
                    && !attempt.blocked
                    && call.occupancy.is_draining()
                    && !relay.has_posts();
                let stop =
                    (call.is_shut_out() || is_drained).then_some(Error::Closed).or(own_reason);
                let (state, mut due) = (relay.state.load(), Due::Nothing);
                // Whatever holds it back sees to a round when it ends (R7, R8).
                let is_held_back =
                    || state & GATES != 0 && relay.holds_back(line, call, attempt, node.code);
                if attempt.hold.is_none() && (attempt.heir || stop.is_none() && !is_held_back()) {
                    let awaits_post =
                        !attempt.heir && state & HELD != 0 && line.has_post_before(node.info.since);
                    if !awaits_post
                        && attempt.grant(call.options.mode, state, relay.is_fair()).is_some()
                    {
                        return (Ok(false), due);
                    }
                    due = if attempt.heir { Due::Resignation } else { Due::Arrival };
                }
                if stop.is_none() {
                    let notes =
                        if attempt.blocked { QUEUED | UNTESTED | WRITER_WAITS } else { QUEUED };
                    if state & notes != notes {
                        relay.state.set(notes);
                    }
                    node.queued.untested.set(attempt.hold.is_none() || attempt.blocked);
                    node.may_follow.set(attempt.hold.is_some() && may_follow(node));
                    line.push(node);
                }
                (stop.map_or(Ok(true), Err), due)
            });
        if joined != Ok(false) {
            relay.step_back(call, attempt);
        }
        joined
    }
}

/// A call that does not wait for its guard is to be woken whatever that says.
pub(super) fn tested_in_line<'a>(call: &Call<'_, 'a, impl Host>) -> Erased<'a> {
    if call.only_if() { Erased::UNGUARDED } else { call.request }
}

impl Relay {
    /// Takes the region if the call may, and tests its guard. The attempt holds nothing yet.
    #[inline]
    fn take_and_test<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Tested<'r>> {
        let hold = self.take(call, attempt)?;
        let tested = call.test(&hold);
        if attempt.follows && hold.mode() == Mode::Write {
            self.followers.note_follower(tested == Ok(true));
        }
        if tested == Ok(true) && hold.mode() == call.options.mode {
            if attempt.heir {
                self.invite_readers(&hold, call.host);
            }
            return Some(Some(Ok(hold)));
        }
        attempt.hold = Some(hold);
        attempt.blocked = tested == Ok(true);
        Some(tested.inspect_err(|_| self.step_back(call, attempt)).err().map(Err))
    }

    /// Takes the region and occupies it, if the call may.
    #[inline]
    pub(super) fn take<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Option<Hold<'r>> {
        let take_unless = |gates: u32| {
            self.state.update_and_take(call.occupancy, |state| {
                let granted = attempt.grant(call.options.mode, state, self.is_fair());
                granted.filter(|_| state & gates == 0).map(|(notes, mode)| (notes, Some(mode)))
            })
        };
        // An heir was chosen with the claims of that time in view, and has a round to do.
        let gates = match attempt.heeds_turns(call) {
            _ if attempt.heir => 0,
            true => GATES | POSTED,
            false => CLAIMED | POSTED,
        };
        let hold = match take_unless(gates) {
            None if self.state.load() & gates != 0 => {
                self.take_through_gates(call, attempt, &|| take_unless(0))
            }
            taken => taken,
        }?;
        // With the baton, the state says what is due. With a share, the heir has a round to do.
        attempt.heir &= hold.mode() == Mode::Read;
        hold.occupy();
        Some(hold)
    }

    /// Calls `take`, unless a claim or a turn holds the call back and has not lapsed. It runs older posts first.
    #[cold]
    fn take_through_gates<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &Attempt<'r>,
        take: &dyn Fn() -> Option<Hold<'r>>,
    ) -> Option<Hold<'r>> {
        let code = if attempt.heeds_turns(call) { call.request.code() } else { 0 };
        let since = call.seniority.since.unwrap_or_else(sys::now);
        let alone = |state| (state & RESERVED == 0).then_some((state, Some(Mode::Write)));
        loop {
            let step = self.change_line(call.occupancy, call.host, |line| {
                if self.holds_back(line, call, attempt, code) {
                    let has_lapsed = line.end_lapsed(None);
                    return if has_lapsed {
                        (Continue(None), Due::Retest)
                    } else {
                        (Break(None), Due::Nothing)
                    };
                }
                if line.has_post_before(since) {
                    let baton = self.state.update_and_take(call.occupancy, alone);
                    return (baton.map_or(Break(None), |it| Continue(Some(it))), Due::Nothing);
                }
                let passed = line.oldest_claim().filter(|it| it.info.driver == Driver::Task);
                passed.inspect(|it| polling_threads::note_going_ahead(it.info.since, it.losses));
                (Break(take()), Due::Nothing)
            });
            match step {
                Break(taken) => return taken,
                Continue(Some(baton)) => {
                    baton.occupy();
                    self.run_posts(&baton, since, &|_| true, call.host); // R9
                    self.leave(baton, false, call.host);
                }
                Continue(None) => {}
            }
        }
    }

    fn holds_back(
        &self,
        line: Line<'_>,
        call: &Call<'_, '_, impl Host>,
        attempt: &Attempt<'_>,
        code: usize,
    ) -> bool {
        let entrant = Entrant::of(call, self.is_fair());
        let has_turn = || line.has_turn_before(call.options.executor, code, entrant.since);
        line.claim_before(entrant).is_some()
            || attempt.heeds_turns(call) && !entrant.is_last_try && has_turn()
    }

    /// Gives up whatever `attempt` holds, and starts it afresh.
    fn step_back(&self, call: &Call<'_, '_, impl Host>, attempt: &mut Attempt<'_>) {
        if let Attempt { hold: Some(hold), heir, changed, .. } = std::mem::take(attempt) {
            if heir {
                self.invite_readers(&hold, call.host);
            }
            self.leave(hold, changed, call.host);
        }
    }

    /// A holder from the same runtime cannot run while this thread spins with the host's lock. And
    /// whoever spins has no place in line, which a fair region has promised.
    pub(crate) fn may_spin(&self, host: &impl Host) -> bool {
        host.runtime() == Runtime::NATIVE && !self.is_fair()
    }

    /// What a thread does before it makes a wait. If that ends nothing, it says where the wait starts.
    #[inline]
    pub(crate) fn spin<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> ControlFlow<Result<Hold<'r>, Ended>, Start<'r>> {
        let mut attempt = Attempt::new(start, None);
        match self.spin_as_thread(call, &mut attempt) {
            Some(result) => Break(result),
            None => Continue(attempt.hold.map_or(Start::Outside, Start::GuardFalse)),
        }
    }

    /// Tries for a short while without standing in line, if that is likely to pay.
    #[inline(never)]
    fn spin_as_thread<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Tested<'r> {
        let may_be_served = call.request.delegates() && !self.overtaking.entry_rate.is_tight();
        let mut poller =
            self.poller(if may_be_served { Polling::BeforeLine } else { Polling::BeforeSleep });
        if call.reason_to_stop().is_some() || !poller.is_willing() {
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
                let has_readers = || call.options.mode == Mode::Write && self.readers() > 0;
                if let_go(attempt, poller) == Some(self.exits()) || has_readers() {
                    return None;
                }
                let tested = self.take_and_test(call, attempt)?;
                let_go(attempt, poller);
                tested
            },
        )
    }

    /// A holder on another thread may be gone sooner than the call can stand in line.
    fn spin_for_holder<'r>(
        &self,
        call: &Call<'r, '_, impl Host>,
        attempt: &mut Attempt<'r>,
    ) -> Tested<'r> {
        let is_held_elsewhere =
            call.occupancy.writer().is_some_and(|(it, _)| it != sys::thread_id());
        let is_gated = !attempt.invited && self.state.load() & (CLAIMED | TURN_OUT) != 0;
        let mut poller = (is_held_elsewhere && !is_gated).then(|| self.poller(Polling::Task))?;
        poller.until(call.deadline, || self.exits(), |_| self.take_and_test(call, attempt))?
    }
}
