//! Changing the queue from outside the region, and seeing to the round that this makes due (R1).

use super::engine::Relay;
use super::queue::Line;
use super::state::{GATES, HELD, ONE_READER, RESERVED, UNTESTED, WAKING, WRITER_WAITS};
use super::wakeups::Wakeups;
use crate::call::{Closing, Hold, Host, Mode, Occupancy};

/// Why a change calls for a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Due {
    Nothing,
    /// A waiter has come untested.
    Arrival,
    /// The heir gives up its duty.
    Resignation,
    /// A writer has gone that may have kept readers out.
    Reopening,
    /// A turn or a claim has ended, or one who watched a claim has gone.
    Retest,
    /// A post has been queued. It is of no use to look among readers.
    Post,
}

impl Relay {
    /// Makes `change`. If a round is then due and nobody else is bound to do it, this thread does.
    #[inline]
    pub(super) fn change_line<R>(
        &self,
        occupancy: &Occupancy,
        host: &impl Host,
        change: impl for<'q> FnOnce(Line<'q>) -> (R, Due),
    ) -> R {
        let mut wakeups = Wakeups::default();
        // The region is taken under the lock, since a waiter may be served as soon as that is released.
        let (result, hold) = self.queue.with(&mut wakeups, |line| {
            let (result, due) = change(line);
            (
                result,
                (due != Due::Nothing).then(|| self.call_for_round(line, occupancy, due)).flatten(),
            )
        });
        hold.into_iter().for_each(|hold| self.do_round(hold, host));
        wakeups.send();
        result
    }

    /// Sends the waiters away: all at once, or in a draining region each that a round finds false.
    pub(crate) fn close(&self, occupancy: &Occupancy, how: Closing, host: &impl Host) {
        let mut wakeups = Wakeups::default();
        let tell = |line: Line<'_>| match how {
            Closing::AtOnce => {
                line.dismiss_all();
                None
            }
            Closing::Draining => self.call_for_round(line, occupancy, Due::Retest),
        };
        let hold = occupancy.close(how, || self.queue.with(&mut wakeups, tell)).flatten();
        hold.into_iter().for_each(|hold| self.do_round(hold, host));
        wakeups.send();
    }

    #[inline(never)]
    fn do_round(&self, hold: Hold<'_>, host: &impl Host) {
        hold.occupy();
        if hold.mode() == Mode::Read {
            self.invite_readers(&hold, host);
        }
        self.leave(hold, false, host);
    }

    /// Brings the state's notes up to date, in one step so that nobody slips through a gate that opens.
    fn call_for_round<'r>(
        &self,
        line: Line<'_>,
        occupancy: &'r Occupancy,
        due: Due,
    ) -> Option<Hold<'r>> {
        let before = self.state.load() & GATES;
        let gates = if before == 0 { 0 } else { line.gates() };
        let is_needed =
            due != Due::Retest || !line.is_empty() || gates != 0 || line.has_post_before(u64::MAX);
        if !is_needed && gates == before {
            return None;
        }
        line.must_retest.set(line.must_retest.get() || is_needed && due == Due::Retest);
        let resigned = if due == Due::Resignation { WAKING | RESERVED } else { 0 };
        let as_heir = if self.is_fair() { WAKING | RESERVED } else { WAKING };
        self.state.update_and_take(occupancy, |state| {
            let next = state & !(GATES | resigned) | gates | if is_needed { UNTESTED } else { 0 };
            // It cannot be left to the last reader, since only a round would stop more from coming.
            let has_readers = state >= ONE_READER;
            let lets_readers_in = match due {
                Due::Arrival => state & WRITER_WAITS == 0,
                due => due != Due::Post,
            };
            Some(match () {
                _ if !is_needed || next & WAKING != 0 => (next, None),
                _ if state & HELD == 0 => (next, Some(Mode::Write)),
                _ if has_readers && lets_readers_in => (next | as_heir, Some(Mode::Read)),
                _ => (next, None),
            })
        })
    }
}
