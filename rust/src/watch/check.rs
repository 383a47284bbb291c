//! Check mode, which `WHENLOCK_CHECK=1` switches on. It reports to standard error, and goes on.

use std::cell::RefCell;
use std::fmt;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::sync::{Mutex, MutexGuard, TryLockError};

use crate::call::Terms;
use crate::raw::RawRegion;
use crate::shares::Moved;
use crate::sys;
use crate::time::Timeout;

/// Regions that a thread holds beyond this many take no part in the checks.
const TRACKED: usize = 16;
const NAME_BYTES: usize = 62;

/// Enough to name a region in a report, even once it is gone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Title {
    address: usize,
    serial: u32,
    name: [u8; NAME_BYTES],
    name_length: u8,
}

impl Title {
    pub(crate) fn of(region: &RawRegion) -> Self {
        let text = region.name().unwrap_or_default().as_bytes();
        let (mut name, length) = ([0; NAME_BYTES], text.len().min(NAME_BYTES));
        name[..length].copy_from_slice(&text[..length]);
        let serial = region.occupancy.serial();
        Self { address: region.occupancy.address(), serial, name, name_length: length as u8 }
    }
}

impl fmt::Display for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name[..self.name_length.into()] {
            [] => write!(f, "region {:#x}", self.address),
            name => write!(f, "region \"{}\"", String::from_utf8_lossy(name)),
        }
    }
}

type Holds = [Option<(Title, Option<Moved>)>; TRACKED];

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

/// Sorted vectors, because tree maps would add a twentieth to the size of the library.
struct Findings {
    /// Each pair is a region, and one that has been waited for from inside it.
    order: Vec<(Title, Title)>,
    reported: Vec<String>,
}

/// Returns whether `item` is new.
fn insert<T: Ord>(sorted: &mut Vec<T>, item: T) -> bool {
    sorted.binary_search(&item).map_err(|at| sorted.insert(at, item)).is_err()
}

/// `None` if the lock cannot be had, as in the child of a fork that caught another thread with it.
fn findings() -> Option<MutexGuard<'static, Findings>> {
    static FINDINGS: Mutex<Findings> =
        Mutex::new(Findings { order: Vec::new(), reported: Vec::new() });

    let give_up = Timeout::from_nanos(1_000_000_000).start();
    loop {
        match FINDINGS.try_lock() {
            Err(TryLockError::WouldBlock) if !give_up.has_passed() => sys::yield_now(),
            result => return result.ok(),
        }
    }
}

impl Findings {
    fn report(&mut self, finding: String) {
        let line = format!("whenlock: {finding}\n");
        if insert(&mut self.reported, finding) {
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    /// A chain of regions from `from` to `to`, each waited for from inside the one before.
    fn chain(&self, from: Title, to: Title) -> Option<String> {
        // Breadth first. Each region is listed with the index of the one that it was reached from.
        let (mut reached, mut seen, mut at) = (vec![(from, None)], vec![from], 0);
        while reached.get(at)?.0 != to {
            let region = reached[at].0;
            let edges = &self.order[self.order.partition_point(|(outer, _)| *outer < region)..];
            for &(_, inner) in edges.iter().take_while(|(outer, _)| *outer == region) {
                if insert(&mut seen, inner) {
                    reached.push((inner, Some(at)));
                }
            }
            at += 1;
        }
        let back = std::iter::successors(Some(at), |&at| reached[at].1);
        Some(
            back.fold(String::new(), |rest, at| format!(", then {}{rest}", reached[at].0))
                .split_off(", then ".len()),
        )
    }
}

/// 50 ms, or longer in a long line, so that the looks stay a small part of the work. It was chosen
/// for how soon a report comes, and no scenario measures it.
pub(super) fn stint(waiting: u32) -> Timeout {
    Timeout::from_nanos(u64::from(waiting).max(100) * 500_000)
}

/// Checks the order in which this thread takes regions. Returns another that it holds, if it may
/// come to wait for a guard.
pub(super) fn before_wait(region: &RawRegion, terms: &Terms<'_>, inside: bool) -> Option<Title> {
    // A try cannot take part in a deadlock, but a wait from inside has to come back.
    let is_try = terms.timeout == Timeout::ZERO;
    if is_try && !inside {
        return None;
    }
    let wanted = Title::of(region);
    let held = with_holds(|holds| holds.each_ref().map(|hold| Some(hold.as_ref()?.0)));
    let mut others = held.into_iter().flatten().filter(|other| other.address != wanted.address);
    for other in others.clone() {
        let mut findings = findings()?;
        if insert(&mut findings.order, (other, wanted))
            && let Some(chain) = findings.chain(wanted, other)
        {
            findings.report(format!(
                "lock-order cycle: a thread is entering {wanted} from inside {other}, but the order has also been {chain}"
            ));
        }
    }
    others.next_back().filter(|_| !terms.only_if && !is_try)
}

pub(super) fn hold(region: &RawRegion) {
    let title = Title::of(region);
    with_holds(|holds| {
        holds.iter_mut().find(|slot| slot.is_none()).map(|slot| *slot = Some((title, None)))
    });
}

pub(super) fn let_go(address: usize) {
    with_holds(|holds| {
        holds.iter_mut().rev().find_map(|slot| slot.take_if(|(title, _)| title.address == address))
    });
}

pub(super) fn make_movable(address: usize, moved: &Moved) {
    with_holds(|holds| {
        let mut fixed = holds.iter_mut().flatten().filter(|(_, moved)| moved.is_none());
        fixed.find(|(title, _)| title.address == address).map(|hold| hold.1 = Some(moved.clone()))
    });
}

pub(super) fn report_changeling(region: &RawRegion, label: usize) {
    if let Some(mut findings) = findings() {
        findings.report(format!(
            "a guard turned true while no body ran in {} (guard at {label:#x}). It reads something that changes \
             outside the region, such as a flag or the clock, so without check mode it can hang",
            Title::of(region)
        ));
    }
}

pub(super) fn report_nested_wait(region: &RawRegion, other: Title) {
    if let Some(mut findings) = findings() {
        findings.report(format!(
            "waiting on a guard of {} while holding {other}, which nobody can enter meanwhile",
            Title::of(region)
        ));
    }
}
