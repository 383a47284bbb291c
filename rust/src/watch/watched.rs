//! A request that is watched, whichever thread evaluates or runs it.

#![allow(unsafe_code, reason = "type erasure")]

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::OnceLock;

use super::check::{self, Nested};
use super::name::RegionName;
use super::observed::Observed;
use super::process::is_checking;
use crate::call::{
    Erased, Goal, Hold, Host, Identity, Locator, Mode, Native, RawOptions, Request, Runtime,
};
use crate::sys::races;

pub(crate) struct Watched<'a> {
    region: &'a dyn Observed,
    request: Erased<'a>,
    /// The region's count of exits when the guard was last found false.
    false_at: Cell<Option<u32>>,
    /// It was then true at the same count. The owner reports that, since only it can say where it is.
    turned_true_in: OnceLock<RegionName>,
    locator: Option<Locator>,
    /// Until that has been reported.
    nested: Cell<Option<Nested>>,
    broke_invariant: Cell<bool>,
}

impl<'a> Watched<'a> {
    pub(crate) fn new(
        region: &'a dyn Observed,
        request: Erased<'a>,
        locator: Option<Locator>,
    ) -> Self {
        Self {
            region,
            request,
            false_at: Cell::new(None),
            turned_true_in: OnceLock::new(),
            locator,
            nested: Cell::new(None),
            broke_invariant: Cell::new(false),
        }
    }

    /// Tells check mode that a thread or a fiber is going to wait, from `inside` or not.
    pub(crate) fn before_wait(&self, options: &RawOptions<'_>, inside: bool, host: &impl Host) {
        if is_checking() {
            let has_guard = self.request.goal != Goal::Always;
            self.nested.set(check::before_wait(self.region, options, inside, has_guard, host));
        }
    }

    pub(super) fn broke_invariant(&self) -> bool {
        self.broke_invariant.get()
    }

    /// Lends the request to `attempt`, and so to any leaver.
    pub(super) fn during<R>(&self, attempt: impl FnOnce(Erased<'_>) -> R) -> R {
        self.lend();
        // SAFETY: it stands in for a request that this was promised of.
        let result = attempt(unsafe { Erased::new(self) });
        self.take_back();
        result
    }

    /// Comes before a leaver can use it.
    pub(crate) fn lend(&self) {
        races::ignore(self);
        races::release(self);
    }

    /// Comes before its owner goes on.
    pub(crate) fn take_back(&self) {
        races::acquire(self);
        if let Some(&region) = self.turned_true_in.get() {
            check::report_outside_change(region, self.request.label, self.locator);
        }
    }

    fn on_owners_behalf<R>(&self, work: impl FnOnce() -> R) -> R {
        races::acquire(self);
        self.region.note_arrival();
        let result = work();
        self.region.occupancy().note_departure();
        races::release(self);
        result
    }

    fn check(&self, holds: bool) {
        let exits = self.region.exits();
        if self.false_at.replace((!holds).then_some(exits)) == Some(exits) && holds {
            self.turned_true_in.get_or_init(|| RegionName::of(self.region));
        }
        if !holds && let Some(nested) = self.nested.take() {
            check::report_nested_wait(self.region, nested);
        }
    }
}

// SAFETY: it passes every call on to a request that keeps these promises.
unsafe impl Request for Watched<'_> {
    fn goal(&self) -> Goal {
        self.request.goal
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller holds the region, with a share at least.
        let hold = unsafe { Hold::new(self.region.occupancy(), Mode::Read) };
        self.region.counters().inspect(|counters| counters.count_guard_call());
        let value = self.on_owners_behalf(|| self.request.evaluate(&hold))?;
        if is_checking() {
            self.check(self.request.goal.is_met_by(value));
        }
        Some(value)
    }

    fn field(&self) -> Option<NonNull<i64>> {
        self.request.field
    }

    fn identity(&self) -> Identity {
        let own = self.request.identity();
        // Check mode has to see each waiter's own evaluations, so it lets none be shared.
        if is_checking() { [0, std::ptr::from_ref(self).addr(), 0] } else { own }
    }

    fn label(&self) -> usize {
        self.request.label
    }

    fn code(&self) -> usize {
        self.request.code()
    }

    fn only_if(&self) -> bool {
        self.request.only_if
    }

    fn runtime(&self) -> Runtime {
        self.request.runtime
    }

    fn delegates(&self) -> bool {
        self.request.delegates()
    }

    unsafe fn run(&self) {
        // SAFETY: the caller holds the region as a writer, and calls this once.
        self.on_owners_behalf(|| unsafe {
            let hold = Hold::new(self.region.occupancy(), Mode::Write);
            self.region.begin_body();
            self.request.run(&hold);
            self.broke_invariant.set(!self.region.end_body(&hold, &Native));
        });
    }
}
