//! Everything that looks at entries and exits without being needed for them: counters, the
//! invariant, check mode and ThreadSanitizer.
//!
//! An entry that nobody watches pays one load of a static for all this, and an exit pays nothing.

mod check;
mod settings;
pub(crate) mod tsan;

use std::cell::Cell;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use self::check::Title;
pub(crate) use self::settings::{Attachment, Tally};
pub use self::settings::{Counters, Invariant, Settings};
use crate::call::{Outcome, Terms};
use crate::error::Error;
use crate::host::{Host, Native, Runtime};
use crate::occupancy::{Mode, Role};
use crate::raw::RawRegion;
use crate::request::{Erased, Goal, Identity, Request};
use crate::shares::Moved;
use crate::sys;
use crate::time::Timeout;

const UNREAD: u8 = 1;
const CHECKING: u8 = 2;
const SANITIZING: u8 = 4;

/// What watches every region in this process.
static PROCESS: AtomicU8 = AtomicU8::new(if cfg!(loom) { 0 } else { UNREAD });

#[inline]
pub(crate) fn may_be_on() -> bool {
    PROCESS.load(Relaxed) != 0
}

fn process() -> u8 {
    if PROCESS.load(Relaxed) == UNREAD {
        let checking = if sys::is_switched_on(c"WHENLOCK_CHECK") { CHECKING } else { 0 };
        PROCESS.store(checking | if tsan::is_present() { SANITIZING } else { 0 }, Relaxed);
    }
    PROCESS.load(Relaxed)
}

#[inline]
pub(crate) fn is_checking() -> bool {
    PROCESS.load(Relaxed) & CHECKING != 0
}

/// Whether `region` is watched. If the whole process is, this makes sure that its exits will be.
pub(crate) fn is_on(region: &RawRegion) -> bool {
    let (marked, process) = (region.occupancy.door().is_watched(), process());
    if process != 0 && !marked {
        region.occupancy.watch();
    }
    marked || process != 0
}

/// How long a waiter may sleep before it tests its guard unprompted.
pub(crate) fn stint(region: &RawRegion) -> Timeout {
    if is_checking() { check::stint(region.waiting()) } else { Timeout::NEVER }
}

pub(crate) fn enter(
    region: &RawRegion,
    request: Erased<'_>,
    terms: &Terms<'_>,
    attempt: impl FnOnce(Erased<'_>) -> Result<Outcome, Error>,
) -> Result<Outcome, Error> {
    let (watched, address) = (Watched::new(region, request), region.occupancy.address());
    if is_checking() {
        watched.also_holding.set(check::before_wait(region, terms, false));
        check::hold(region);
    }
    let result = watched.around(attempt);
    if result == Ok(Outcome::Inside) {
        watched.entered();
    } else if is_checking() {
        check::let_go(address);
    }
    if watched.broke_invariant.get() { Ok(Outcome::Broken) } else { result }
}

/// # Safety
///
/// The calling thread holds the region.
pub(crate) unsafe fn wait_inside(
    region: &RawRegion,
    request: Erased<'_>,
    terms: &Terms<'_>,
    host: &impl Host,
    attempt: impl FnOnce(Erased<'_>) -> Result<Outcome, Error>,
) -> Result<Outcome, Error> {
    // SAFETY: the caller's promise.
    if !unsafe { end_body(region, terms.mode, host) } {
        return Ok(Outcome::Broken);
    }
    let watched = Watched::new(region, request);
    if is_checking() {
        watched.also_holding.set(check::before_wait(region, terms, true));
    }
    let result = watched.around(attempt);
    tsan::acquire(region);
    result
}

/// # Safety
///
/// As for [`RawRegion::leave`].
#[cold]
pub(crate) unsafe fn leave(region: &RawRegion, mode: Mode, host: &impl Host) -> bool {
    let address = region.occupancy.address();
    region.occupancy.set_role(mode, Role::Proxy);
    // SAFETY: the caller's promise.
    let sound = unsafe { end_body(region, mode, host) };
    // SAFETY: as above.
    unsafe { region.machine().leave(mode, mode == Mode::Write, &region.occupancy, host) };
    if is_checking() {
        check::let_go(address);
    }
    sound
}

pub(crate) fn make_movable(region: &RawRegion, moved: &Moved) {
    if is_checking() {
        check::make_movable(region.occupancy.address(), moved);
    }
}

pub(crate) fn take_over(region: &RawRegion) {
    if is_checking() {
        check::hold(region);
    }
}

/// Returns whether the invariant holds, as far as this thread can test it.
///
/// # Safety
///
/// The calling thread holds the region in `mode`.
unsafe fn end_body(region: &RawRegion, mode: Mode, host: &impl Host) -> bool {
    let invariant = region
        .attachment
        .get()
        .and_then(|settings| settings.invariant)
        .filter(|_| mode == Mode::Write && !region.machine().is_damaged());
    let sound = invariant.is_none_or(|Invariant { holds, context, runtime, .. }| {
        // SAFETY: the caller holds the region, and `call_in` checks the runtime.
        host.call_in(runtime, || unsafe { holds(context[0], context[1], region) }).unwrap_or(true)
    });
    tsan::release(region);
    sound
}

/// A request with an eye on it. Whichever thread evaluates or runs it does so through this.
pub(crate) struct Watched<'a> {
    region: &'a RawRegion,
    request: Erased<'a>,
    /// The region's count of exits when the guard was last found false.
    false_at: Cell<Option<u32>>,
    /// Another region that the owner holds, until that has been reported.
    also_holding: Cell<Option<Title>>,
    broke_invariant: Cell<bool>,
}

impl<'a> Watched<'a> {
    pub(crate) fn new(region: &'a RawRegion, request: Erased<'a>) -> Self {
        Self {
            region,
            request,
            false_at: Cell::new(None),
            also_holding: Cell::new(None),
            broke_invariant: Cell::new(false),
        }
    }

    /// # Safety
    ///
    /// The result is used only while the region and the request are alive.
    pub(crate) unsafe fn unbound(self) -> Watched<'static> {
        // SAFETY: only the lifetime changes.
        unsafe { std::mem::transmute(self) }
    }

    fn around<R>(&self, attempt: impl FnOnce(Erased<'_>) -> R) -> R {
        tsan::release(self);
        let result = attempt(Erased::new(self));
        tsan::acquire(self);
        result
    }

    pub(crate) fn entered(&self) {
        tsan::acquire(self.region);
        self.region.attachment.tally().inspect(|tally| tally.count_entry());
    }

    fn on_owners_behalf<R>(&self, work: impl FnOnce() -> R) -> R {
        tsan::acquire(self);
        tsan::acquire(self.region);
        let result = work();
        tsan::release(self.region);
        tsan::release(self);
        result
    }

    fn check(&self, holds: bool) {
        let exits = self.region.machine().exits();
        if self.false_at.replace((!holds).then_some(exits)) == Some(exits) && holds {
            check::report_changeling(self.region, self.request.label);
        }
        if let Some(other) = self.also_holding.get().filter(|_| !holds) {
            self.also_holding.set(None);
            check::report_nested_wait(self.region, other);
        }
    }
}

// SAFETY: it passes every call on to a request that keeps these promises.
unsafe impl Request for Watched<'_> {
    fn goal(&self) -> Goal {
        self.request.goal
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        self.region.attachment.tally().inspect(|tally| tally.count_guard_call());
        // SAFETY: the caller's promise.
        let value = self.on_owners_behalf(|| unsafe { self.request.evaluate() })?;
        if is_checking() {
            self.check(self.request.goal.is_met_by(value));
        }
        Some(value)
    }

    fn identity(&self) -> Identity {
        let own = self.request.identity();
        // Check mode has to see each waiter's own evaluations, so it lets none be shared.
        if is_checking() { [0, std::ptr::from_ref(self).addr(), 0] } else { own }
    }

    fn label(&self) -> usize {
        self.request.label
    }

    fn runtime(&self) -> Runtime {
        self.request.runtime
    }

    fn delegates(&self) -> bool {
        self.request.delegates()
    }

    unsafe fn run(&self) {
        // SAFETY: the caller's promise.
        self.on_owners_behalf(|| unsafe {
            self.entered();
            self.request.run();
            self.broke_invariant.set(!end_body(self.region, Mode::Write, &Native));
        });
    }
}
