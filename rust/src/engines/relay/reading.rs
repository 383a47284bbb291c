//! Read mode. Readers hold *shares* of the region, and the last to leave passes the baton on.
//!
//! The state cannot change while there are shares, so a writer takes one too, to test its guard. It
//! keeps new readers out only if that guard is true.

use super::engine::Relay;
use super::round::{ROUNDS, Round, Search};
use super::state::{ONE_READER, RESERVED, STALE, TASK_FIRST, UNTESTED, WAKING, WRITER_WAITS};
use crate::call::{Call, Hold, Host, Mode, Occupancy};
use crate::wait::give_way_to_brief_readers;

impl Relay {
    #[inline(always)]
    pub(crate) fn try_share<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        let mut state = self.state.load();
        if state >= ONE_READER {
            give_way_to_brief_readers(|| self.readers() == 0);
            state = self.state.load();
        }
        if state & (RESERVED | TASK_FIRST | WRITER_WAITS) != 0 {
            return None;
        }
        self.state.try_take(state, Mode::Read, occupancy)
    }

    /// Does an heir's duty among readers, and ends its time as the heir: invites the eligible
    /// readers that are ahead of every eligible writer. Only the heir may call it (R6).
    pub(super) fn invite_readers(&self, share: &Hold<'_>, host: &impl Host) {
        let mut search = Search::new(true);
        loop {
            let spent = search.rounds >= ROUNDS;
            let verdict = match self.round(share, &mut search, host) {
                Round::Quiet => 0,
                Round::WriterWaits => STALE | WRITER_WAITS,
                _ => continue,
            };
            // If somebody came or went meanwhile, look again. In the end the last reader will.
            let resign = |state: u32| {
                (spent || state & UNTESTED == 0).then_some(state & !(WAKING | STALE) | verdict)
            };
            if self.state.update(resign) {
                return search.tasks.send();
            }
        }
    }

    /// Lets in the readers that a writer kept out, when that writer gives up.
    pub(crate) fn reopen_to_readers(&self, call: &Call<'_, '_, impl Host>) {
        if call.terms.mode == Mode::Read || call.seniority.since.is_none() {
            return;
        }
        // Under the lock, so that a round sees this before it ends or not at all.
        let queue = self.queue.lock();
        let share = self.state.update_and_take(call.occupancy, |state| {
            match state & (WRITER_WAITS | WAKING) {
                // There is no heir, so this thread becomes it.
                WRITER_WAITS => Some((state | WAKING, Some(Mode::Read))),
                WAKING if state < ONE_READER => None,
                0 => None,
                _ => Some((state | UNTESTED, None)),
            }
        });
        drop(queue);
        if let Some(share) = share {
            share.occupy();
            self.invite_readers(&share, call.host);
            self.leave(share, false, call.host);
        }
    }
}
