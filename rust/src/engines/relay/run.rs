//! Testing guards with the queue's lock released (R5), while their waiters stay in line.

#![allow(unsafe_code, reason = "the mark of a test keeps its nodes alive without the lock")]

use super::mailbox::Verdict;
use super::queue::{Line, rules_out};
use super::waiter::{Node, RawNode, Testing};
use crate::call::{Hold, Host};
use crate::sys;

/// How many waiters ahead a leaver asks for memory. Each is on a page of its own, and a miss takes
/// about as long as this many simple guards.
const PREFETCH_DISTANCE: usize = 8;

/// What a round learnt from a waiter's guard or key.
#[derive(Clone, Copy)]
pub(super) enum Answer {
    Value(i64),
    /// Nobody in its group can go.
    RuledOut,
    Failed,
    /// It has to test itself.
    Unknown,
}

/// Consecutive leaders that stay alive and linked until this is [ended](Line::end_run).
#[must_use]
pub(super) struct Run {
    first: RawNode,
    last: RawNode,
    /// The leader that the test stopped at, and what it said.
    found: (RawNode, Answer),
}

impl Run {
    /// Evaluates the leaders, up to the first whose group cannot be ruled out.
    pub(super) fn test(mut self, hold: &Hold<'_>, host: &impl Host) -> Self {
        // SAFETY: nobody takes these nodes out or changes their links before the run ends.
        let [mut leader, last] =
            [self.first, self.last].map(|it| Node(unsafe { it.cast().as_ref() }));
        let mut behind = [None::<Node<'_>>; PREFETCH_DISTANCE];
        for step in 0.. {
            sys::prefetch(leader.ahead.get());
            let (earlier, here) =
                (behind[step % PREFETCH_DISTANCE].replace(leader), leader.address());
            earlier.filter(|it| it.ahead.get() != here).inspect(|it| it.ahead.set(here));

            let answer = match leader.evaluate(hold, host) {
                Some(Some(value)) if rules_out(leader, value) => {
                    if leader == last {
                        Answer::RuledOut
                    } else {
                        leader = leader.next.get().expect("a run is linked");
                        continue;
                    }
                }
                Some(value) => value.map_or(Answer::Failed, Answer::Value),
                None => Answer::Unknown,
            };
            self.found = (leader.raw(), answer);
            break;
        }
        self
    }
}

impl<'q> Line<'q> {
    /// Lets the caller test `first` without the lock, and if `goes_on` the leaders after it.
    ///
    /// A waiter that may leave has to be pinned, and it must not wait for other waiters' guards. So
    /// while there is one, each run is a single leader. Otherwise nothing can change the leaders'
    /// links, and one run covers them all.
    pub(super) fn begin_run(self, first: Node<'q>, goes_on: bool) -> Run {
        assert!(self.testing.replace(Testing::Yes) == Testing::No, "R6");
        first.queued.testing.set(Testing::Yes);
        let last = (goes_on && self.may_withdraw.get() == 0).then(|| self.last_leader()).flatten();
        let (first, last) = (first.raw(), last.unwrap_or(first).raw());
        Run { first, last, found: (first, Answer::Unknown) }
    }

    /// Does what was put off during `run`, and gives its finding unless the queue has changed under it.
    pub(super) fn end_run(self, Run { first, found, .. }: Run) -> Option<(Node<'q>, Answer)> {
        // SAFETY: they have been kept in the queue, which is locked again.
        let [first, leader] = [first, found.0].map(|it| Node(unsafe { it.cast().as_ref() }));
        let closed = self.testing.replace(Testing::No) == Testing::Awaited;
        let leaving = first.queued.testing.replace(Testing::No) == Testing::Awaited;
        // Whatever else has happened, its owner has to hear that its guard has failed.
        let failed = matches!(found.1, Answer::Failed);
        if leaving {
            let verdict = if failed { Verdict::Failed } else { Verdict::Dismissed };
            self.remove(first);
            first.mailbox.let_go(verdict);
            // SAFETY: it is out, and has just been given the verdict.
            unsafe { self.wakeups.add(first, verdict) };
        } else if failed {
            self.remove(leader);
            if self.wake(leader, Verdict::Failed).is_none() {
                // It is about to take the lock, and will read this after that.
                leader.mailbox.let_go(Verdict::Failed);
            }
        }
        if closed {
            self.dismiss_all();
        }
        (!leaving && !closed && !failed).then_some((leader, found.1))
    }
}
