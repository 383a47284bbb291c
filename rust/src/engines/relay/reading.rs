//! Read mode. Readers hold *shares* of the region, and the last to leave passes the baton on.
//!
//! The state cannot change while there are shares, so a writer takes one too, to test its guard. It
//! keeps new readers out only if that guard is true.

use super::engine::Relay;
use super::fan_out::FanOut;
use super::round::{ROUNDS, Round, Search};
use super::state::{CLAIMED, POSTED, RESERVED, STALE, UNTESTED, WAKING, WRITER_WAITS};
use crate::call::{Hold, Host, Mode, Occupancy};

impl Relay {
    #[inline(always)]
    pub(crate) fn try_share<'r>(&self, occupancy: &'r Occupancy) -> Option<Hold<'r>> {
        let state = self.state.load();
        if state & (RESERVED | CLAIMED | POSTED | WRITER_WAITS) != 0 {
            return None;
        }
        self.state.try_take(state, Mode::Read, occupancy)
    }

    /// Does an heir's duty among readers, and ends its time as the heir: invites the eligible
    /// readers that are ahead of every eligible writer. Only the heir may call it (R6).
    ///
    /// In a fair region an invitation is not enough, so the next reader becomes the heir in its turn.
    pub(super) fn invite_readers(&self, share: &Hold<'_>, host: &impl Host) {
        let mut search = Search::new(self.state.load() & STALE != 0, FanOut::No);
        loop {
            let (notes, is_final) = match self.round(share, &mut search, host) {
                Round::Quiet => (0, false),
                // In the end the last reader will look.
                Round::WriterWaits | Round::PostFirst => {
                    (STALE | WRITER_WAITS, search.rounds >= ROUNDS)
                }
                Round::Chose { left_over, .. } => (WAKING | RESERVED | left_over, true),
                Round::Again => continue,
            };
            // If somebody came or went meanwhile, look again.
            let resign = |state: u32| {
                let next = state & !(WAKING | RESERVED | STALE) | notes;
                (is_final || state & UNTESTED == 0).then_some(next)
            };
            if self.state.update(resign) {
                return search.wakeups.send();
            }
        }
    }
}
