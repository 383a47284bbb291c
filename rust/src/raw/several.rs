//! A thread's ways into several regions. What needs no waiting is inlined into the caller. After that it
//! tries again for a short while, if that is likely to pay, and only then makes a wait.

#![allow(unsafe_code, reason = "a caller's promises become requests and holds")]

use super::drivers::{self, Begun, Plan};
use super::region::RawRegion;
use super::slow_entry::Tried;
use super::waits::{
    JointGuard, Rotation, WaitForBusyArm, check_count, check_region, exits, has_no_writer,
    in_taking_order,
};
use crate::call::{
    Ended, Erased, Error, Hold, Host, Lent, Mode, Outcome, RawOptions, Request, Role, Runtime,
};
use crate::wait::{Poller, Polling, Timeout, note_passing};
use crate::watch::{self, SeveralWatched};

/// The arm that a call has ended on, and whether it is inside.
type Ending = (usize, Result<(), Ended>);

fn answer((index, result): Ending) -> Result<(usize, Outcome), Error> {
    Ok((index, result.map_or_else(Ended::result, |()| Ok(Outcome::Inside))?))
}

/// The proof that this thread holds and occupies some regions.
#[must_use = "the regions stay held"]
struct Holds<'a>(&'a [&'a RawRegion]);

impl<'a> Holds<'a> {
    /// Takes `regions` up to the first that it cannot.
    #[inline]
    fn take(regions: &'a [&'a RawRegion]) -> Self {
        let take = |region: &&&RawRegion| {
            let hold = region.engine_ref().try_take(Mode::Write, &region.occupancy);
            hold.inspect(Hold::occupy).map(Hold::end).is_some()
        };
        Self(&regions[..regions.iter().take_while(take).count()])
    }

    #[inline]
    fn into_each(self) -> impl Iterator<Item = (&'a RawRegion, Hold<'a>)> {
        // SAFETY: this thread holds each of them, and this uses up the proof of that.
        self.0.iter().map(|&region| (region, unsafe { Hold::new(&region.occupancy, Mode::Write) }))
    }

    #[inline(never)]
    fn release(self, host: &impl Host) {
        self.into_each().for_each(|(region, hold)| region.engine_ref().leave(hold, false, host));
    }
}

/// Enters all of `regions` if that takes no waiting. Whatever is wrong with them shows as one that
/// cannot be taken.
///
/// # Safety
///
/// They are the guard's regions.
#[inline]
unsafe fn try_all(
    regions: &[&RawRegion],
    guard: &JointGuard<'_>,
    (role, options): (Role, &RawOptions<'_>),
    host: &impl Host,
) -> Option<Result<(), Ended>> {
    let holds = Holds::take(regions);
    // SAFETY: the caller's promise, and this thread holds them all.
    let test = || unsafe { guard.test(regions.iter().copied(), options) };
    let passes = if holds.0.len() == regions.len() { test() } else { Ok(false) };
    if passes != Ok(true) {
        holds.release(host);
        let before_answering = |ended| regions.iter().fold(ended, |it, on| on.before_answering(it));
        return passes.err().map(before_answering).map(Err);
    }
    for (region, hold) in holds.into_each() {
        watch::entered(region, true);
        hold.give_to_caller(role);
    }
    Some(Ok(()))
}

/// Waits until all `regions` are free and the request's guard is true. With [`Outcome::Inside`] the
/// calling thread holds each of them, in `role`, and leaves each as usual. Only this thread runs the guard.
///
/// # Safety
///
/// `request` may be evaluated by this thread while it holds all the regions.
#[inline]
pub unsafe fn enter_all(
    regions: &[&RawRegion],
    request: &impl Request,
    role: Role,
    options: RawOptions<'_>,
    host: &impl Host,
) -> Result<Outcome, Error> {
    check_count(regions.len(), &options)?;
    let watched = SeveralWatched::begin(regions.iter().copied(), Some(&options), host);
    // SAFETY: the caller's promise.
    let result = unsafe {
        let guard = JointGuard::new(Erased::new(request), watched);
        match try_all(regions, &guard, (role, &options), host) {
            Some(result) => result,
            None => enter_all_slowly(regions, (request, guard), role, &options, host)?,
        }
    };
    answer((0, result)).map(|(_, outcome)| outcome)
}

/// # Safety
///
/// As for [`enter_all`].
#[inline(never)]
unsafe fn enter_all_slowly(
    regions: &[&RawRegion],
    (request, guard): (&dyn Request, JointGuard<'_>),
    role: Role,
    options: &RawOptions<'_>,
    host: &impl Host,
) -> Result<Result<(), Ended>, Error> {
    let (in_order, each) = (in_taking_order(regions)?, regions.iter().copied());
    each.clone().try_for_each(|region| check_region(region, false))?;
    let (call, options) = (Spinning::begin(each.clone()), options.starting_now());
    Ok(options.using_token(|| {
        let spun = call.spin(&options, host, |exits| {
            let is_hopeless = guard.was_false_at(exits) || each.clone().any(RawRegion::is_held);
            // SAFETY: the caller's promise.
            (!is_hopeless).then(|| unsafe { try_all(regions, &guard, (role, &options), host) })?
        });
        spun.unwrap_or_else(|| {
            let plan = Plan::All(in_order, Lent(request));
            let (watched, false_at) = guard.into_parts();
            let (begun, mut call) = (Begun { order: None, watched, false_at }, Some(call));
            // SAFETY: the caller's promise.
            unsafe {
                drivers::wait_on_heap(plan, begun, (role, options), host, &mut || drop(call.take()))
            }
            .1
        })
    }))
}

/// What a look at each arm has found.
enum Looked {
    Ended(Ending),
    AllFalse,
    /// The first arm's region was held, and the other arms have not had a look.
    FirstBusy,
    OtherBusy,
    /// A region is watched, which only a wait deals with.
    Unusual,
}

/// Whether no writer has been in the arms before `entered`, whose counts of exits added up to `before`.
#[inline(never)]
fn are_unchanged<'r, R>(
    arm: &impl Fn(usize) -> (&'r RawRegion, R),
    entered: usize,
    before: u32,
) -> bool {
    let (held, earlier) = (arm(entered).0, (0..entered).map(|index| arm(index).0));
    earlier.clone().all(|region| has_no_writer(region, held)) && exits(earlier) == before
}

/// Enters the first of `arms` that is ready. It goes past the first arm's region only if it `may_skip`.
///
/// # Safety
///
/// As for [`choose`].
#[inline]
unsafe fn try_any<'r, R: Request>(
    arm: &impl Fn(usize) -> (&'r RawRegion, R),
    order: Rotation,
    may_skip: bool,
    role: Role,
    host: &impl Host,
) -> Looked {
    let (plain, mut looked) = (RawOptions::within(Timeout::NEVER), Looked::AllFalse);
    let mut earlier_exits = 0u32;
    for index in order.arms() {
        let (region, request) = arm(index);
        // SAFETY: the caller's promise.
        match unsafe { region.try_at_once(&request, role, &plain) } {
            Ok(()) if order.is_fixed && !are_unchanged(arm, index, earlier_exits) => {
                // SAFETY: this thread has just entered.
                let hold = unsafe { Hold::new(&region.occupancy, Mode::Write) };
                hold.set_role(Role::Proxy);
                region.engine_ref().leave(hold, false, host);
                return Looked::OtherBusy;
            }
            Ok(()) => return Looked::Ended((index, Ok(()))),
            Err(Tried::Testing(hold)) => {
                note_passing(region.occupancy.address(), order.arms().count());
                earlier_exits = earlier_exits.wrapping_add(region.engine_ref().exits());
                region.engine_ref().leave(hold, false, host);
            }
            Err(Tried::Failing(hold)) => {
                return Looked::Ended((index, Err(region.step_back(hold, Ended::Failed, host))));
            }
            Err(Tried::Taking) if order.is_fixed => return Looked::OtherBusy,
            Err(Tried::Taking) if index == order.first && !may_skip => return Looked::FirstBusy,
            Err(Tried::Taking) => looked = Looked::OtherBusy,
            Err(Tried::Nothing) => return Looked::Unusual,
        }
    }
    looked
}

/// Waits until one of `count` arms can enter its region, and says which. With [`Outcome::Inside`] the
/// calling thread holds that region, in `role`. With [`Outcome::Failed`], that arm's guard failed or the
/// host ended the call. No leaver is in any guard once this returns.
///
/// A closed region's arm drops out, and so with `only_if` does one whose guard is false.
///
/// # Safety
///
/// `arm(i)` gives the same region each time, and a request for it as [`RawRegion::enter`] takes one.
#[inline]
pub unsafe fn choose<'r, R: Request + Copy>(
    count: usize,
    arm: impl Fn(usize) -> (&'r RawRegion, R),
    role: Role,
    options: RawOptions<'_>,
    host: &impl Host,
) -> Result<(usize, Outcome), Error> {
    check_count(count, &options)?;
    (0..count).try_for_each(|index| check_region(arm(index).0, false))?;
    options.check_token()?;
    let order = Rotation::next(count, options.ordered);
    // SAFETY: the caller's promise.
    answer(match unsafe { try_any(&arm, order, false, role, host) } {
        Looked::Ended(ending) => ending,
        // SAFETY: as above.
        looked => unsafe {
            choose_slowly(&(&arm as &dyn Fn(_) -> _), order, looked, role, &options, host)
        },
    })
}

/// # Safety
///
/// As for [`choose`].
#[inline(never)]
unsafe fn choose_slowly<'r, R: Request + Copy>(
    arm: &impl Fn(usize) -> (&'r RawRegion, R),
    order: Rotation,
    mut looked: Looked,
    role: Role,
    options: &RawOptions<'_>,
    host: &impl Host,
) -> Ending {
    let regions = order.arms().map(|index| arm(index).0);
    let watched = SeveralWatched::begin(regions.clone(), Some(options), host);
    let (call, options) = (Spinning::begin(regions), options.starting_now());
    let mut may_skip =
        !matches!(looked, Looked::FirstBusy) || WaitForBusyArm::begin(arm(order.first).0).is_none();
    // The other arms may be ready, which is worth a look whether or not spinning is.
    let looks_at_once = may_skip && matches!(looked, Looked::FirstBusy);
    let only_if = options.only_if || order.arms().all(|index| arm(index).1.only_if());
    let (spins, mut false_at) = (!only_if && !matches!(looked, Looked::Unusual), None);
    let mut attempt = |exits| {
        if false_at != Some(exits) {
            // SAFETY: the caller's promise.
            looked = unsafe { try_any(arm, order, may_skip, role, host) };
            may_skip |= !matches!(looked, Looked::FirstBusy);
            false_at = matches!(looked, Looked::AllFalse).then_some(exits);
        }
        if let Looked::Ended(ending) = looked { Some(ending) } else { None }
    };
    options.using_token(|| {
        let at_once = (spins && looks_at_once).then(|| attempt(exits(call.0.clone()))).flatten();
        at_once.or_else(|| spins.then(|| call.spin(&options, host, attempt))?).unwrap_or_else(
            || {
                let arms: Vec<_> = (0..order.arms().count()).map(arm).collect();
                let plan = Plan::Any(arms.iter().map(|it| (it.0, Lent(&it.1 as _))).collect());
                let begun = Begun { order: Some(order), watched, false_at: None };
                let mut call = Some(call);
                // SAFETY: the caller's promise.
                unsafe {
                    drivers::wait_on_heap(plan, begun, (role, options), host, &mut || {
                        drop(call.take())
                    })
                }
            },
        )
    })
}

/// Counts a call as waiting for its regions, until it is dropped.
struct Spinning<'r, I: Iterator<Item = &'r RawRegion> + Clone>(I);

impl<'r, I: Iterator<Item = &'r RawRegion> + Clone> Spinning<'r, I> {
    fn begin(regions: I) -> Self {
        regions.clone().for_each(|region| region.occupancy.begin_wait());
        Self(regions)
    }

    /// Makes `attempt`, which is given the count of exits, for as long as that is likely to pay.
    fn spin<R>(
        &self,
        options: &RawOptions<'_>,
        host: &impl Host,
        mut attempt: impl FnMut(u32) -> Option<R>,
    ) -> Option<R> {
        // A holder may need the runtime's lock. And whoever spins has no place in a fair region's line.
        let is_apt = |region: &RawRegion| !region.is_fair() && !region.occupancy.is_closed();
        let spins = host.runtime() == Runtime::NATIVE
            && self.0.clone().all(is_apt)
            && options.reason_to_stop(options.deadline).is_none();
        // All callers share one budget, whichever region they name first.
        let budget =
            self.0.clone().map(|region| region.occupancy.address()).min().filter(|_| spins)?;
        let exits = || exits(self.0.clone());
        Poller::new(budget, Polling::BeforeSleep, None)
            .until(options.deadline, exits, |_| attempt(exits()))
    }
}

impl<'r, I: Iterator<Item = &'r RawRegion> + Clone> Drop for Spinning<'r, I> {
    fn drop(&mut self) {
        self.0.clone().for_each(|region| region.occupancy.end_wait(false));
    }
}
