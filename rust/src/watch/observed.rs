//! A region, as this layer sees it.

use super::counters::LiveCounters;
use super::settings::StoredSettings;
use crate::call::{Hold, Host, Mode, Occupancy};

pub(crate) trait Observed {
    fn occupancy(&self) -> &Occupancy;

    fn settings(&self) -> Option<&StoredSettings>;

    /// How many writers' bodies have ended. It wraps around, and it is exact for a thread that is inside.
    fn exits(&self) -> u32;

    /// Whether the holder has the state as a dead process left it.
    fn is_damaged(&self) -> bool;
}

impl dyn Observed + '_ {
    pub(super) fn counters(&self) -> Option<&LiveCounters> {
        self.settings()?.counters()
    }

    pub(super) fn note_arrival(&self) {
        self.occupancy().note_arrival(self.occupancy().writer().is_some());
    }

    pub(super) fn begin_body(&self) {
        self.note_arrival();
        self.counters().inspect(|counters| counters.count_entry());
    }

    /// Returns whether the invariant holds, as far as this thread can test it.
    pub(super) fn end_body(&self, hold: &Hold<'_>, host: &impl Host) -> bool {
        let applies = hold.mode() == Mode::Write && !self.is_damaged();
        let sound = self.settings().filter(|_| applies).is_none_or(|settings| {
            settings.invariant_holds(std::ptr::from_ref(self).cast(), hold, host)
        });
        self.occupancy().note_departure();
        sound
    }
}
