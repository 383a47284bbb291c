//! One pass through the queue, in search of a waiter that can go.

use super::engine::Relay;
use super::overtaking::{OVERDUE, Urgency};
use super::queue::{Queue, Run};
use super::state::{QUEUED, UNTESTED, WRITER_WAITS};
use super::waiter::{Node, Verdict, Wakeup, Wakeups};
use crate::call::{Executor, Hold, Host, Mode};
use crate::sys;

/// How many rounds one thread does for others, which bounds how long its own exit takes. A round runs
/// at most one delegated body.
pub(super) const ROUNDS: u32 = if cfg!(loom) { 2 } else { 64 };

/// How many waiters ahead a leaver asks for memory. Each is on a page of its own, and a miss takes
/// about as long as this many simple guards.
const PREFETCH_DISTANCE: usize = 8;

/// What a thread knows and owes while it does rounds.
pub(super) struct Search {
    /// Any guard may be true. Otherwise only the waiters that came untested need a look.
    pub(super) stale: bool,
    /// The most losses among the tasks that it has invited.
    most_losses: u8,
    /// It has invited an overdue task, and has yet to make others hold back.
    owes_claim: bool,
    pub(super) tasks: Wakeups,
    pub(super) rounds: u32,
}

impl Search {
    pub(super) fn new(stale: bool) -> Self {
        Self { stale, most_losses: 0, owes_claim: false, tasks: Wakeups::default(), rounds: 0 }
    }

    pub(super) fn invited_overdue(&self) -> bool {
        self.most_losses >= OVERDUE
    }

    fn invite(&mut self, wakeup: Option<Wakeup>) {
        let losses = wakeup.as_ref().map_or(0, |it| it.0.losses);
        self.most_losses = self.most_losses.max(losses);
        self.owes_claim |= losses >= OVERDUE;
        self.tasks.add(wakeup);
    }
}

/// How a round ended.
pub(super) enum Round {
    /// Every waiter that is left has a false guard.
    Quiet,
    /// A waiter is out of the queue, to be served or to be the heir.
    Chose(Verdict, Wakeup),
    /// A writer is eligible, and has to wait for the readers.
    WriterWaits,
    /// There is more to do.
    Again,
}

/// What a round learnt from a waiter's guard or key.
#[derive(Clone, Copy)]
enum Answer {
    Value(i64),
    Failed,
    /// It has to test itself.
    Unknown,
}

impl Answer {
    /// Who in `leader`'s group is to be woken.
    fn pick(self, queue: &Queue, leader: Node) -> Option<Node> {
        match self {
            Self::Value(value) => queue.eligible(leader, value),
            _ => Some(leader),
        }
    }
}

impl Relay {
    /// Tests the groups in order, up to the first with an eligible member that cannot just be
    /// invited. Once the search has done its share of rounds, it leaves the testing to the waiters.
    ///
    /// With a share, which has to be the heir's (R6), it invites readers and chooses no heir.
    pub(super) fn round(&self, hold: &Hold<'_>, search: &mut Search, host: &impl Host) -> Round {
        let spent = search.rounds >= ROUNDS;
        search.rounds = search.rounds.saturating_add(1);

        let mut queue = self.queue.lock();
        search.stale |= queue.take_turn_ended(); // R7
        let mut next = queue.admit_arrivals(search.stale);
        // A round that is not stale looks at one arrival, and there may be others.
        let mut round = if search.stale || next.is_none() { Round::Quiet } else { Round::Again };
        if matches!(round, Round::Quiet) && self.state.load() & UNTESTED != 0 {
            self.state.clear(UNTESTED);
        }

        // Whether every group so far has been left to a turn. If so, later exits need no round.
        let mut all_have_turns = search.stale;
        while let Some(first) = next {
            if queue.is_turn_out(first.executor) {
                first.queued.untested.set(false);
                next = queue.leader_after(first).filter(|_| search.stale);
                continue;
            }
            let (mut leader, mut answer) = (first, Answer::Unknown);
            // Only a task that was forgotten can be left behind by a move, with a dangling request.
            if !spent && first.region == self.address() {
                let run = queue.begin_run(first);
                drop(queue); // R5
                (leader, answer) = test(&run, hold, host);
                queue = self.queue.lock();
                if !queue.end_run(run, &mut search.tasks) {
                    return Round::Again;
                }
            }
            next = queue.leader_after(leader).filter(|_| search.stale);
            let (is_alone, executor) = (leader == first, leader.executor);
            let end = self.act_on(answer, leader, &queue, hold.mode(), search);
            // Under the lock, so that a task which gives up at once still takes the claim away.
            if std::mem::take(&mut search.owes_claim) && hold.mode() == Mode::Write {
                self.claim(Urgency { losses: search.most_losses, doublings: 0 });
            }
            all_have_turns &= is_alone && end.is_none() && queue.is_turn_out(executor);
            if let Some(end) = end {
                round = end;
                break;
            }
        }

        if queue.is_empty() {
            self.state.clear(QUEUED | UNTESTED);
        } else if all_have_turns && queue.is_unchanged() {
            self.state.clear(QUEUED);
        }
        // Under the lock, a writer that has come since the round began shows as UNTESTED.
        if hold.mode() == Mode::Read
            && matches!(round, Round::Quiet)
            && self.state.load() & UNTESTED == 0
        {
            self.state.clear(WRITER_WAITS);
        }
        round
    }

    /// Does what `answer` calls for in `leader`'s group, and says if that ends the round.
    fn act_on(
        &self,
        answer: Answer,
        leader: Node,
        queue: &Queue,
        held: Mode,
        search: &mut Search,
    ) -> Option<Round> {
        let Some(node) = answer.pick(queue, leader) else {
            leader.queued.untested.set(false);
            return None;
        };
        let verdict = match (answer, held, node.info.mode) {
            (Answer::Failed, ..) => {
                search.tasks.add(queue.choose(leader, node, Verdict::Failed));
                return Some(Round::Again);
            }
            (_, Mode::Read, Mode::Write) => return Some(Round::WriterWaits),
            _ if node.executor != Executor::UNKNOWN => {
                let Some(wakeup) = queue.give_turn(leader, node) else { return Some(Round::Again) };
                search.invite(Some(wakeup));
                return None;
            }
            _ if held == Mode::Read || node.info.is_task => {
                invite_all(answer, leader, queue, search);
                return None;
            }
            (Answer::Unknown, ..) => Verdict::Untested,
            // A tight loop gets on well without its sleepers. Running their bodies would give them
            // things that they have no CPU to use, and start a convoy.
            _ if node.delegates() && !self.overtaking.pace.is_tight() => Verdict::Served,
            _ => Verdict::Eligible,
        };
        Some(
            queue
                .choose(leader, node, verdict)
                .map_or(Round::Again, |wakeup| Round::Chose(verdict, wakeup)),
        )
    }
}

/// Invites every member of a group that may be eligible, since none can be relied on to come.
fn invite_all(answer: Answer, leader: Node, queue: &Queue, search: &mut Search) {
    let mut leads = Some(leader);
    while let Some((leader, node)) =
        leads.and_then(|leader| Some((leader, answer.pick(queue, leader)?)))
    {
        let successor = queue.remove(node);
        leads = if node == leader { successor } else { leads };
        search.invite(node.decide(Verdict::Invited));
    }
}

/// Evaluates the leaders of `run`, up to the first whose group cannot be ruled out.
fn test(run: &Run, hold: &Hold<'_>, host: &impl Host) -> (Node, Answer) {
    let mut behind = [None::<Node>; PREFETCH_DISTANCE];
    let mut leader = run.first;
    for step in 0.. {
        sys::prefetch(leader.ahead.get());
        let here = leader.as_ptr().addr();
        if let Some(earlier) =
            behind[step % PREFETCH_DISTANCE].replace(leader).filter(|node| node.ahead.get() != here)
        {
            earlier.ahead.set(here);
        }

        match leader.evaluate(hold, host) {
            Some(Some(value)) if leader != run.last && Run::rules_out(leader, value) => {
                leader = leader.next.get().expect("a run is linked");
            }
            Some(value) => return (leader, value.map_or(Answer::Failed, Answer::Value)),
            None => break,
        }
    }
    (leader, Answer::Unknown)
}
