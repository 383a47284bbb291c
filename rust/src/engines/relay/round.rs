//! One pass through the queue, in search of a waiter that can go.

use std::ops::ControlFlow::{self, Break, Continue};

use super::engine::Relay;
use super::fan_out::FanOut;
use super::mailbox::{KEPT_BLINDLY, Verdict};
use super::queue::Line;
use super::ranks;
use super::run::{Answer, Run};
use super::state::{CLAIMED, GATES, QUEUED, STALE, TURN_OUT, UNTESTED, WRITER_WAITS};
use super::waiter::{Node, Position, Purpose};
use super::wakeups::Wakeups;
use crate::call::{Hold, Host, Mode, Occupancy};
use crate::sys;

/// How many rounds one thread does for others, which bounds how long its own exit takes. A round runs
/// at most one delegated body.
pub(super) const ROUNDS: u32 = if cfg!(loom) { 2 } else { 64 };

/// What a thread knows and owes while it does rounds.
pub(super) struct Search {
    /// Any guard may be true. Otherwise only the groups that are marked as untested need a look.
    pub(super) is_stale: bool,
    /// For its next round.
    fan_out: FanOut,
    pub(super) wakeups: Wakeups,
    pub(super) rounds: u32,
}

impl Search {
    pub(super) fn new(is_stale: bool, fan_out: FanOut) -> Self {
        Self { is_stale, fan_out, wakeups: Wakeups::default(), rounds: 0 }
    }
}

/// How a round ended.
pub(super) enum Round {
    /// Every waiter that is left has a false guard, or waits for a turn or a claim to end.
    Quiet,
    /// A waiter is out of the queue, to be served or to be the heir.
    Chose {
        verdict: Verdict,
        /// Nobody may overtake it.
        is_kept: bool,
        /// The notes that say what an heir's own round has to test.
        left_over: u32,
    },
    /// A writer is eligible, and has to wait for the readers.
    WriterWaits,
    /// The oldest post is next.
    PostFirst,
    /// There is more to do.
    Again,
}

/// The round ends, or goes on at this leader.
type Next<'q> = ControlFlow<Round, Option<Node<'q>>>;

/// A round that is under way.
struct Pass<'a> {
    relay: &'a Relay,
    occupancy: &'a Occupancy,
    held: Mode,
    is_stale: bool,
    /// It leaves the testing to the waiters.
    is_spent: bool,
    has_skipped: bool,
    fan_out: FanOut,
    /// How many groups it has noted as eligible, to wake them at its end.
    found: u8,
    /// In a fair region, when the oldest eligible waiter so far came, and its group's answer. That
    /// group has been moved to the front.
    oldest: Option<(u64, Answer)>,
}

impl Relay {
    /// Tests the groups in order, up to the first with an eligible member that cannot just be
    /// invited. A fair region goes on for as long as an older waiter might be eligible too.
    ///
    /// With a share, which has to be the heir's (R6), it wakes no writer.
    pub(super) fn round(&self, hold: &Hold<'_>, search: &mut Search, host: &impl Host) -> Round {
        let (held, is_stale, is_spent) = (hold.mode(), search.is_stale, search.rounds >= ROUNDS);
        let fan_out = std::mem::replace(&mut search.fan_out, FanOut::No);
        let (relay, has_skipped, found, oldest) = (self, false, 0, None);
        let mut pass = Pass {
            relay,
            occupancy: hold.occupancy(),
            held,
            is_stale,
            is_spent,
            has_skipped,
            fan_out,
            found,
            oldest,
        };
        search.rounds = search.rounds.saturating_add(1);
        let mut tested = None;
        loop {
            let step = self.queue.with(&mut search.wakeups, |line| {
                pass.go_on(line, tested.take()).map_break(|round| pass.end(line, round))
            });
            match step {
                Continue(run) => tested = Some(run.test(hold, host)), // R5
                Break(round) => {
                    search.is_stale = pass.is_stale;
                    return round;
                }
            }
        }
    }
}

impl Pass<'_> {
    /// Acts on what has been `tested`, and finds what to test next.
    fn go_on(&mut self, line: Line<'_>, tested: Option<Run>) -> ControlFlow<Round, Run> {
        let mut next = match tested.map(|run| line.end_run(run)) {
            None => self.begin(line),
            Some(None) => return Break(Round::Again),
            Some(Some((leader, Answer::RuledOut))) => self.pass_over(line, leader),
            Some(Some((leader, answer))) => self.act_on(line, leader, answer)?,
        };
        while let Some(leader) = next {
            let is_too_young = self.oldest.is_some_and(|(since, _)| since <= leader.info.since);
            next = if is_too_young || !self.is_stale && !leader.queued.untested.get() {
                line.leader_after(leader)
            } else if self.relay.state.load() & GATES != 0
                && self.waits_for_own_executor(line, leader)
            {
                self.skip(line, leader)
            } else if self.is_spent || leader.region != self.relay.address() {
                // Only a task that was forgotten can be left behind by a move, with a dangling request.
                self.act_on(line, leader, Answer::Unknown)?
            } else {
                return Continue(
                    line.begin_run(leader, self.is_stale && !self.occupancy.is_draining()),
                );
            };
        }
        let Some((since, answer)) = self.oldest else { return Break(self.with_nobody(line)) };
        // The oldest may have left while other guards were being tested.
        let found = line.first_leader().and_then(|it| Some((it, pick(line, it, answer)?)));
        match found.filter(|(_, node)| node.info.since == since) {
            Some((leader, node)) => self.wake(line, leader, node, answer)?,
            None => None,
        };
        Break(Round::Again)
    }

    /// How it ends if no waiter can go.
    #[inline]
    fn with_nobody(&self, line: Line<'_>) -> Round {
        if self.relay.has_posts() && self.held == Mode::Write {
            if line.has_post_due(self.relay.is_fair() || self.is_spent) {
                return Round::PostFirst;
            }
            line.watch_for_posts(); // R8
        }
        Round::Quiet
    }

    fn begin<'q>(&mut self, line: Line<'q>) -> Option<Node<'q>> {
        let state = self.relay.state.load();
        if state & UNTESTED != 0 {
            self.relay.state.clear(UNTESTED);
        }
        line.admit_arrivals();
        self.is_stale |= line.must_retest.replace(false); // R7
        // Those whom the claim holds back have to be found, so that they watch it (R8).
        self.is_stale |= state & CLAIMED != 0 && self.held == Mode::Write && line.ripen_claim();
        line.first_leader()
    }

    fn end(&self, line: Line<'_>, round: Round) -> Round {
        let round = match self.found {
            0 => round,
            found if self.relay.wake_found(line, self.fan_out, found) => {
                self.chose(line, Verdict::Heir, false)
            }
            _ => Round::Again,
        };
        let state = &self.relay.state;
        if line.is_empty() && state.load() & QUEUED != 0 {
            state.clear(QUEUED);
        }
        // Under the lock, a writer that has come since the round began shows as UNTESTED.
        if self.held == Mode::Read && matches!(round, Round::Quiet) && state.load() & UNTESTED == 0
        {
            state.clear(WRITER_WAITS);
        }
        round
    }

    fn chose(&self, line: Line<'_>, verdict: Verdict, is_kept: bool) -> Round {
        let untested = if self.is_stale { STALE } else { UNTESTED };
        Round::Chose { verdict, is_kept, left_over: if line.is_empty() { 0 } else { untested } }
    }

    /// Whether the group will be tested again when a task that it relies on has come.
    fn waits_for_own_executor<'q>(&self, line: Line<'q>, leader: Node<'q>) -> bool {
        let state = self.relay.state.load();
        let has_no_turn_due = || !line.is_turn_due(leader.executor, self.relay.exits());
        let relies = |claim: Node<'q>| leader.relies_on(&claim);
        state & TURN_OUT != 0 && leader.takes_turns() && has_no_turn_due()
            || state & CLAIMED != 0 && line.claim_before(leader.entrant()).is_some_and(relies)
    }

    /// Goes on to the next group, unless it is plain that all would be skipped.
    fn skip<'q>(&mut self, line: Line<'q>, leader: Node<'q>) -> Option<Node<'q>> {
        let next = line.leader_after(leader)?;
        let skips_all = !std::mem::replace(&mut self.has_skipped, true)
            && line.all_wait_for(leader.executor)
            && line.oldest_sleeper().is_some_and(|it| self.waits_for_own_executor(line, it));
        (!skips_all).then_some(next)
    }

    /// Goes on to the next group, from one in which nobody can go.
    #[inline]
    fn pass_over<'q>(&self, line: Line<'q>, leader: Node<'q>) -> Option<Node<'q>> {
        let next = line.leader_after(leader);
        leader.queued.untested.set(false);
        if self.occupancy.is_draining() && !self.relay.has_posts() {
            line.dismiss(ranks::group(leader), Verdict::Drained);
        }
        next
    }

    /// Does what `answer` calls for in `leader`'s group.
    #[inline(never)]
    fn act_on<'q>(&mut self, line: Line<'q>, leader: Node<'q>, answer: Answer) -> Next<'q> {
        let (next, found) = (line.leader_after(leader), pick(line, leader, answer));
        let Some(node) = found else { return Continue(self.pass_over(line, leader)) };
        leader.queued.untested.set(true);
        if let Answer::Value(value) = answer
            && self.fan_out != FanOut::No
            && node.may_follow.get()
        {
            leader.queued.found.set(Some(value));
            self.found += 1;
            let wants_more = self.found < self.relay.most_to_wake(self.fan_out);
            return if wants_more { Continue(next) } else { Break(Round::Again) };
        }
        if self.found > 0 || self.fan_out == FanOut::BesideHeir {
            return Break(Round::Again);
        }
        if self.relay.state.load() & CLAIMED != 0
            && let Some(claim) = line.claim_before(node.entrant())
        {
            line.have_group_watch(claim, node);
            return Continue(next);
        }
        if self.relay.is_fair() && line.oldest_sleeper() != found {
            if self.oldest.is_none_or(|(since, _)| node.info.since < since) {
                self.oldest = Some((node.info.since, answer));
                line.move_to_front(leader);
            }
            return Continue(next);
        }
        self.wake(line, leader, node, answer).map_continue(|_| next)
    }

    /// Wakes `node`, which is next, in the way that suits it.
    fn wake<'q>(
        &mut self,
        line: Line<'q>,
        leader: Node<'q>,
        node: Node<'q>,
        answer: Answer,
    ) -> Next<'q> {
        let (relay, is_fair) = (self.relay, self.relay.is_fair());
        if is_fair && line.arrivals().any(|back| back.is_older_than(node)) {
            return Break(Round::Again);
        }
        if line.has_post_before(node.info.since) {
            return Break(Round::PostFirst); // R9
        }
        if self.held == Mode::Read && node.writes() {
            return Break(Round::WriterWaits);
        }
        let is_kept = is_fair || self.held == Mode::Write && has_earned_keeping(node, answer);
        let is_heir = !node.is_on_heap && (is_fair || self.held == Mode::Write);
        if !is_kept && !is_heir && !node.takes_turns() {
            invite_all(line, leader, answer);
            // The rest of the group has yet to hear of the close.
            return if self.occupancy.is_draining() { Break(Round::Again) } else { Continue(None) };
        }

        line.take_from_group(leader, node);
        if is_heir {
            // A tight loop gets on well without its sleepers. Running their bodies would give them
            // things that they have no CPU to use, and start a convoy.
            let serves = node.request.delegates()
                && matches!(answer, Answer::Value(_))
                && !relay.overtaking.entry_rate.is_tight();
            let given = line.wake(node, if serves { Verdict::Served } else { Verdict::Heir });
            return Break(given.map_or(Round::Again, |verdict| self.chose(line, verdict, is_kept)));
        }
        if !line.expect(node, if is_kept { Position::Claim } else { Position::Turn }) {
            return Break(Round::Again);
        }
        if is_kept {
            // Another round finds those who have to watch it (R8).
            relay.state.set(CLAIMED);
            self.is_stale = true;
            return Break(Round::Again);
        }
        relay.state.set(TURN_OUT);
        line.cover(node.executor, relay.exits());
        Continue(None)
    }
}

/// Who in `leader`'s group is to be woken.
fn pick<'q>(line: Line<'q>, leader: Node<'q>, answer: Answer) -> Option<Node<'q>> {
    match answer {
        Answer::Value(value) => line.eligible(leader, value),
        _ => Some(leader),
    }
}

/// Whether the region is to be kept for `node`, by the rule in `overtaking.rs`.
fn has_earned_keeping(node: Node<'_>, answer: Answer) -> bool {
    let is_blind = node.purpose == Purpose::Listen || matches!(answer, Answer::Unknown);
    if node.losses == 0 || !is_blind {
        return node.losses > 0;
    }
    let now = sys::now();
    if now >= node.rests_until {
        node.mailbox.woken_at.set(now);
        node.mailbox.post(KEPT_BLINDLY);
    }
    now >= node.rests_until
}

/// Invites every member of a group that may be eligible, since they enter together, or none can be
/// relied on to come.
fn invite_all<'q>(line: Line<'q>, leader: Node<'q>, answer: Answer) {
    let mut leads = Some(leader);
    while let Some((leader, node)) = leads.and_then(|it| Some((it, pick(line, it, answer)?))) {
        let successor = line.remove(node);
        leads = if node == leader { successor } else { leads };
        line.wake(node, Verdict::Invited);
    }
}
