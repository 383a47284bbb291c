//! Check mode, which `WHENLOCK_CHECK=1` switches on. It reports to standard error, and goes on.

use std::backtrace::Backtrace;
use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::io::Write;
use std::mem::ManuallyDrop;
use std::sync::{Mutex, TryLockError};

use super::name::RegionName;
use super::observed::Observed;
use super::place::Place;
use crate::call::read_holds::Moved;
use crate::call::{Host, Locator, RawOptions};
use crate::sys::{self, races};
use crate::wait::Timeout;

/// Regions that a thread holds beyond this many take no part in the checks.
const TRACKED: usize = 16;

/// Each takes about a kilobyte, and a program may go on making regions for ever.
const PLACES_KEPT: usize = 4096;

struct Held {
    region: RegionName,
    /// Which of the thread's [fibers](crate::call::Host::fiber) holds it, unless the thread itself does.
    fiber: Option<usize>,
    moved: Option<Moved>,
}

type Holds = [Option<Held>; TRACKED];

/// Runs `work` on the regions that this thread holds.
fn with_holds<R>(work: impl FnOnce(&mut Holds) -> R) -> R {
    thread_local! {
        // It has no destructor, so it works in other thread-local destructors too.
        static HOLDS: ManuallyDrop<RefCell<Holds>> =
            const { ManuallyDrop::new(RefCell::new([const { None }; TRACKED])) };
    }
    HOLDS.with(|holds| {
        let holds = &mut *holds.borrow_mut();
        for slot in &mut *holds {
            slot.take_if(|held| held.moved.as_ref().is_some_and(Moved::is_set));
        }
        work(holds)
    })
}

#[derive(Default)]
struct Pairs(BTreeSet<(RegionName, RegionName)>);

impl Pairs {
    /// The second of each pair that has this `first`.
    #[inline(never)]
    fn partners(&self, first: RegionName) -> impl Iterator<Item = RegionName> {
        let pairs = self.0.range((first, RegionName::LEAST)..);
        pairs.take_while(move |pair| pair.0 == first).map(|pair| pair.1)
    }
}

struct Findings {
    /// Each region, with those that have been waited for from inside it.
    order: Pairs,
    /// Where each of the first [`PLACES_KEPT`] of those pairs was first seen.
    places: Vec<(RegionName, RegionName, Place)>,
    /// Sorted.
    reported: Vec<String>,
}

/// Runs `work` on the findings, unless their lock cannot be had, as in the child of a fork that
/// caught another thread with it.
#[inline(never)]
fn with_findings(work: &mut dyn FnMut(&mut Findings)) {
    static FINDINGS: Mutex<Findings> = Mutex::new(Findings {
        order: Pairs(BTreeSet::new()),
        places: Vec::new(),
        reported: Vec::new(),
    });

    races::ignore(&FINDINGS);
    let give_up = Timeout::from_nanos(1_000_000_000).start();
    loop {
        match FINDINGS.try_lock() {
            Ok(mut findings) => {
                races::acquire(&FINDINGS);
                sys::keeping_errno(|| work(&mut findings));
                return races::release(&FINDINGS);
            }
            Err(TryLockError::WouldBlock) if !give_up.has_passed() => sys::yield_now(),
            Err(_) => return,
        }
    }
}

impl Findings {
    /// `details` is asked only the first time, since looking a place up is slow.
    fn report(&mut self, finding: String, details: &dyn Fn(&Self) -> String) {
        if let Err(index) = self.reported.binary_search(&finding) {
            let line = format!("whenlock: {finding}{}\n", details(self));
            let _ = std::io::stderr().write_all(line.as_bytes());
            self.reported.insert(index, finding);
        }
    }

    /// A chain of regions from `to` back to `from`, each waited for from inside the next.
    fn chain(&self, from: RegionName, to: RegionName) -> Option<Vec<RegionName>> {
        // Breadth first. Each region that has been reached is paired with the one that it was reached from.
        let (mut reached, mut due) = (Pairs::default(), VecDeque::from([from]));
        while reached.partners(to).next().is_none() {
            let outer = due.pop_front()?;
            for inner in self.order.partners(outer) {
                if inner != from && reached.partners(inner).next().is_none() {
                    reached.0.insert((inner, outer));
                    due.push_back(inner);
                }
            }
        }
        Some(std::iter::successors(Some(to), |&region| reached.partners(region).next()).collect())
    }

    fn note_order(&mut self, outer: RegionName, inner: RegionName, place: Place) {
        self.order.0.insert((outer, inner));
        if let Some(chain) = self.chain(inner, outer) {
            let names = chain.iter().rev().skip(1).map(|region| format!(", then {region}"));
            let names: String = names.collect();
            let finding = format!(
                "lock-order cycle: a thread is entering {inner} from inside {outer}, but the order has also been {inner}{names}"
            );
            self.report(finding, &|findings| {
                let is_last_step = |it: &&(_, _, _)| (it.0, it.1) == (chain[1], chain[0]);
                let earlier = findings.places.iter().find(is_last_step);
                let (earlier, now) =
                    (earlier.map(|it| it.2.describe()).unwrap_or_default(), place.describe());
                if now.is_empty() {
                    earlier
                } else {
                    format!("{earlier}, and is now the other way round{now}")
                }
            });
        }
        if self.places.len() < PLACES_KEPT {
            self.places.push((outer, inner, place));
        }
    }
}

/// Where the calling thread is.
fn locate(locator: Option<Locator>) -> Place {
    let mut place = Place::Text(locator.map(|locate| locate()).unwrap_or_default());
    if locator.is_none() {
        // The standard library has a lock for this, which race detectors do not understand.
        with_findings(&mut |_| place = Place::Native(Backtrace::force_capture()));
    }
    place
}

/// A call that may come to wait for its guard while its thread holds another region.
pub(super) struct Nested {
    other: RegionName,
    place: Place,
}

/// 50 ms, or longer in a long line, so that the looks stay a small part of the work. It was chosen
/// for how soon a report comes, and no scenario measures it.
pub(super) fn retest_interval(waiting: u32) -> Timeout {
    Timeout::from_nanos(u64::from(waiting).max(100) * 500_000)
}

/// Checks the order in which this thread, or its calling fiber, takes regions.
pub(super) fn before_wait(
    region: &dyn Observed,
    options: &RawOptions<'_>,
    inside: bool,
    has_guard: bool,
    host: &impl Host,
) -> Option<Nested> {
    // A try cannot take part in a deadlock, but a wait from inside has to come back.
    let is_try = options.timeout == Timeout::ZERO;
    if is_try && !inside {
        return None;
    }
    let (wanted, locator) = (RegionName::of(region), host.locator());
    let others: Vec<_> = with_holds(|holds| {
        let held = holds.iter().flatten().filter(|it| it.fiber == host.fiber()).map(|it| it.region);
        held.filter(|other| other.address != wanted.address).collect()
    });
    for &other in &others {
        let mut is_new = false;
        with_findings(&mut |findings| is_new = !findings.order.0.contains(&(other, wanted)));
        if let mut place @ Some(_) = is_new.then(|| locate(locator)) {
            with_findings(&mut |findings| {
                _ = place.take().map(|it| findings.note_order(other, wanted, it))
            });
        }
    }
    let may_wait = has_guard && !options.only_if && !is_try && !options.nested;
    others.last().filter(|_| may_wait).map(|&other| Nested { other, place: locate(locator) })
}

pub(super) fn hold(region: &dyn Observed) {
    let held = Held { region: RegionName::of(region), fiber: None, moved: None };
    with_holds(|holds| holds.iter_mut().find(|slot| slot.is_none()).map(|slot| *slot = Some(held)));
}

/// Several fibers can be reading one region, so the record of this `fiber` is the first to go.
pub(super) fn let_go(address: usize, fiber: Option<usize>) {
    with_holds(|holds| {
        let mut take = |is_meant: &dyn Fn(&Held) -> bool| {
            let is_it = |held: &mut Held| held.region.address == address && is_meant(held);
            holds.iter_mut().rev().find_map(|slot| slot.take_if(is_it))
        };
        take(&|held| held.fiber == fiber).or_else(|| take(&|_| true))
    });
}

pub(super) fn give_to_fiber(address: usize, fiber: usize) {
    with_holds(|holds| {
        let mut own = holds.iter_mut().flatten().filter(|held| held.fiber.is_none());
        own.find(|held| held.region.address == address).map(|held| held.fiber = Some(fiber))
    });
}

pub(super) fn make_movable(address: usize, moved: &Moved) {
    with_holds(|holds| {
        let mut fixed = holds.iter_mut().flatten().filter(|held| held.moved.is_none());
        fixed.find(|held| held.region.address == address).map(|it| it.moved = Some(moved.clone()))
    });
}

fn report(finding: String, place: &Place) {
    with_findings(&mut |findings| findings.report(finding.clone(), &|_| place.describe()));
}

/// For the thread that made the call.
pub(super) fn report_outside_change(region: RegionName, label: usize, locator: Option<Locator>) {
    let finding = format!(
        "a guard turned true while no body ran in {region} (guard at {label:#x}). It reads something that changes \
         outside the region, such as a flag or the clock, so without check mode it can hang"
    );
    report(finding, &locate(locator));
}

pub(super) fn report_nested_wait(region: &dyn Observed, Nested { other, place }: Nested) {
    let region = RegionName::of(region);
    let finding = format!(
        "waiting on a guard of {region} while holding {other}, which nobody can enter meanwhile"
    );
    report(finding, &place);
}
