//! What a call on several regions reports. It tests its own guards, so no leaver acts for it.

use std::cell::Cell;

use super::check::{self, Nested};
use super::events::is_on;
use super::name::RegionName;
use super::observed::Observed;
use super::process::{is_checking, may_be_on};
use crate::call::{Host, Locator, RawOptions};

pub(crate) struct SeveralWatched {
    /// Until that has been reported.
    nested: Cell<Option<Nested>>,
    locator: Option<Locator>,
}

impl SeveralWatched {
    /// `None` if nothing watches any of `regions`. They have no order among themselves, so each
    /// only counts as entered from inside those that a thread holds already.
    #[inline]
    pub(crate) fn begin<'r, R: Observed + 'r>(
        regions: impl Iterator<Item = &'r R> + Clone,
        threads_options: Option<&RawOptions<'_>>,
        host: &impl Host,
    ) -> Option<Self> {
        if !may_be_on() && !regions.clone().any(|region| region.occupancy().flags().is_watched()) {
            return None;
        }
        let watched = Self { nested: Cell::new(None), locator: host.locator() };
        for (index, region) in regions.enumerate() {
            if is_on(region)
                && is_checking()
                && let Some(options) = threads_options
            {
                // One report of a nested wait is enough.
                let nested = check::before_wait(region, options, false, index == 0, host);
                nested.into_iter().for_each(|nested| watched.nested.set(Some(nested)));
            }
        }
        Some(watched)
    }

    /// The caller has taken `region`, and is about to run its guard.
    pub(crate) fn before_test(&self, region: &dyn Observed) {
        region.note_arrival();
        region.counters().inspect(|counters| counters.count_guard_call());
    }

    /// The guard has run, and the caller still holds `region`.
    pub(crate) fn after_test(&self, region: &dyn Observed) {
        region.occupancy().note_departure();
    }

    /// The guard at `label` was false, and is true now though no body has ended since.
    pub(crate) fn turned_true_unprompted(&self, region: &dyn Observed, label: usize) {
        if is_checking() {
            check::report_outside_change(RegionName::of(region), label, self.locator);
        }
    }

    /// The caller is going to wait for a guard on `region`.
    pub(crate) fn waits_for_guard(&self, region: &dyn Observed) {
        if let Some(nested) = self.nested.take() {
            check::report_nested_wait(region, nested);
        }
    }
}
