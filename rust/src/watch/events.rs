//! What a watched region reports: a call enters, waits from inside, leaves, or changes threads.

use super::check;
use super::observed::Observed;
use super::process::{self, is_checking};
use super::watched::Watched;
use crate::call::read_holds::Moved;
use crate::call::{Ended, Erased, Hold, Host, RawOptions, Role};
use crate::sys::races;
use crate::wait::Timeout;

/// Whether `region` is watched. If the whole process is, this makes sure that its exits will be.
pub(crate) fn is_on(region: &dyn Observed) -> bool {
    let marked = region.occupancy().flags().is_watched();
    if !process::is_on() {
        return marked;
    }
    races::ignore(region);
    if !marked {
        region.occupancy().watch();
    }
    true
}

/// How long a waiter may sleep before it tests its guard unprompted.
pub(crate) fn retest_interval(region: &impl Observed) -> Timeout {
    if is_checking() {
        check::retest_interval(region.occupancy().in_line())
    } else {
        Timeout::NEVER
    }
}

/// Makes `attempt` to enter, with the request watched.
pub(crate) fn enter<'r>(
    region: &dyn Observed,
    request: Erased<'_>,
    options: &RawOptions<'_>,
    host: &impl Host,
    attempt: impl FnOnce(Erased<'_>) -> Result<Hold<'r>, Ended>,
) -> Result<Hold<'r>, Ended> {
    let (watched, address) =
        (Watched::new(region, request, host.locator()), region.occupancy().address());
    watched.before_wait(options, false, host);
    if is_checking() {
        check::hold(region);
    }
    let result = watched.during(attempt);
    if result.is_ok() {
        region.begin_body();
    } else if is_checking() {
        check::let_go(address, None);
    }
    result.map_err(|ended| if watched.broke_invariant() { Ended::Broken } else { ended })
}

/// A task has entered, or a thread whose call is on several regions.
#[inline]
pub(crate) fn entered(region: &impl Observed, is_thread: bool) {
    if region.occupancy().flags().is_watched() {
        (region as &dyn Observed).begin_body();
        if is_thread {
            take_over(region);
        }
    }
}

/// Makes `attempt` to step out and come back, with the request watched, if the invariant holds.
pub(crate) fn wait_inside<'r>(
    region: &dyn Observed,
    hold: Hold<'r>,
    request: Erased<'_>,
    options: &RawOptions<'_>,
    host: &impl Host,
    attempt: impl FnOnce(Hold<'r>, Erased<'_>) -> (Hold<'r>, Result<(), Ended>),
) -> (Hold<'r>, Result<(), Ended>) {
    if !region.end_body(&hold, host) {
        return (hold, Err(Ended::Broken));
    }
    let watched = Watched::new(region, request, host.locator());
    watched.before_wait(options, true, host);
    let result = watched.during(|request| attempt(hold, request));
    region.note_arrival();
    result
}

/// Ends a body, and has `give_up` leave the region. Returns whether the invariant held.
pub(crate) fn leave<'r>(
    region: &dyn Observed,
    hold: Hold<'r>,
    host: &impl Host,
    give_up: impl FnOnce(Hold<'r>),
) -> bool {
    let address = region.occupancy().address();
    hold.set_role(Role::Proxy);
    let sound = region.end_body(&hold, host);
    give_up(hold);
    if is_checking() {
        check::let_go(address, host.fiber());
    }
    sound
}

/// Runs a body for a caller that is elsewhere. Returns whether the invariant held.
pub(crate) fn around_body(
    region: &dyn Observed,
    hold: &Hold<'_>,
    host: &impl Host,
    body: impl FnOnce(),
) -> bool {
    let is_watched = region.occupancy().flags().is_watched();
    if is_watched {
        region.begin_body();
    }
    body();
    !is_watched || region.end_body(hold, host)
}

pub(crate) fn make_movable(region: &dyn Observed, moved: &Moved) {
    if is_checking() {
        check::make_movable(region.occupancy().address(), moved);
    }
}

pub(crate) fn take_over(region: &dyn Observed) {
    if is_checking() {
        check::hold(region);
    }
}

pub(crate) fn give_to_fiber(region: &dyn Observed, fiber: usize) {
    if is_checking() {
        check::give_to_fiber(region.occupancy().address(), fiber);
    }
}

/// The calling thread's hold has become a task's.
pub(crate) fn pass_on(region: &dyn Observed) {
    if is_checking() {
        check::let_go(region.occupancy().address(), None);
    }
}
