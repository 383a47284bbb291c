//! Check mode, which `WHENLOCK_CHECK=1` switches on. It reports to standard error, and goes on.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::io::Write;
use std::mem::ManuallyDrop;
use std::sync::{Mutex, TryLockError};

use super::name::RegionName;
use super::observed::Observed;
use crate::call::Terms;
use crate::call::read_holds::Moved;
use crate::sys::{self, races};
use crate::wait::Timeout;

/// Regions that a thread holds beyond this many take no part in the checks.
const TRACKED: usize = 16;

type Holds = [Option<(RegionName, Option<Moved>)>; TRACKED];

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
            slot.take_if(|(_, moved)| moved.as_ref().is_some_and(Moved::is_set));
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
    reported: BTreeSet<String>,
}

/// Runs `work` on the findings, unless their lock cannot be had, as in the child of a fork that
/// caught another thread with it.
fn with_findings(work: impl FnOnce(&mut Findings)) {
    static FINDINGS: Mutex<Findings> =
        Mutex::new(Findings { order: Pairs(BTreeSet::new()), reported: BTreeSet::new() });

    races::ignore(&FINDINGS);
    let give_up = Timeout::from_nanos(1_000_000_000).start();
    loop {
        match FINDINGS.try_lock() {
            Ok(mut findings) => {
                races::acquire(&FINDINGS);
                work(&mut findings);
                return races::release(&FINDINGS);
            }
            Err(TryLockError::WouldBlock) if !give_up.has_passed() => sys::yield_now(),
            Err(_) => return,
        }
    }
}

impl Findings {
    fn report(&mut self, finding: String) {
        let line = format!("whenlock: {finding}\n");
        if self.reported.insert(finding) {
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    /// A chain of regions from `from` to `to`, each waited for from inside the one before.
    fn chain(&self, from: RegionName, to: RegionName) -> Option<String> {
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
        let back = std::iter::successors(Some(to), |&region| reached.partners(region).next());
        back.map(|region| region.to_string()).reduce(|rest, outer| format!("{outer}, then {rest}"))
    }

    fn note_order(&mut self, outer: RegionName, inner: RegionName) {
        if self.order.0.insert((outer, inner))
            && let Some(chain) = self.chain(inner, outer)
        {
            self.report(format!(
                "lock-order cycle: a thread is entering {inner} from inside {outer}, but the order has also been {chain}"
            ));
        }
    }
}

/// 50 ms, or longer in a long line, so that the looks stay a small part of the work. It was chosen
/// for how soon a report comes, and no scenario measures it.
pub(super) fn retest_interval(waiting: u32) -> Timeout {
    Timeout::from_nanos(u64::from(waiting).max(100) * 500_000)
}

/// Checks the order in which this thread takes regions. Returns another that it holds, if it may
/// come to wait for a guard.
pub(super) fn before_wait(
    region: &dyn Observed,
    terms: &Terms<'_>,
    inside: bool,
) -> Option<RegionName> {
    // A try cannot take part in a deadlock, but a wait from inside has to come back.
    let is_try = terms.timeout == Timeout::ZERO;
    if is_try && !inside {
        return None;
    }
    let wanted = RegionName::of(region);
    let others: Vec<_> = with_holds(|holds| {
        let held = holds.iter().flatten().map(|&(name, _)| name);
        held.filter(|other| other.address != wanted.address).collect()
    });
    for &other in &others {
        with_findings(|findings| findings.note_order(other, wanted));
    }
    others.last().copied().filter(|_| !terms.only_if && !is_try)
}

pub(super) fn hold(region: &dyn Observed) {
    let name = RegionName::of(region);
    with_holds(|holds| {
        holds.iter_mut().find(|slot| slot.is_none()).map(|slot| *slot = Some((name, None)))
    });
}

pub(super) fn let_go(address: usize) {
    with_holds(|holds| {
        holds.iter_mut().rev().find_map(|slot| slot.take_if(|(name, _)| name.address == address))
    });
}

pub(super) fn make_movable(address: usize, moved: &Moved) {
    with_holds(|holds| {
        let mut fixed = holds.iter_mut().flatten().filter(|(_, moved)| moved.is_none());
        fixed.find(|(name, _)| name.address == address).map(|hold| hold.1 = Some(moved.clone()))
    });
}

pub(super) fn report_outside_change(region: &dyn Observed, label: usize) {
    with_findings(|findings| {
        findings.report(format!(
            "a guard turned true while no body ran in {} (guard at {label:#x}). It reads something that changes \
             outside the region, such as a flag or the clock, so without check mode it can hang",
            RegionName::of(region)
        ));
    });
}

pub(super) fn report_nested_wait(region: &dyn Observed, other: RegionName) {
    with_findings(|findings| {
        findings.report(format!(
            "waiting on a guard of {} while holding {other}, which nobody can enter meanwhile",
            RegionName::of(region)
        ));
    });
}
