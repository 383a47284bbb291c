//! The regions that this thread is reading.
//!
//! A region counts its readers but has no room for their names, so each thread keeps its own list.
//! It decides whether a thread may leave, so it has to be exact:
//!
//! - It has no limit. The first few records take no allocation, and the rest go on the heap.
//! - A record has the region's serial number. So one that outlives its region, because the reader
//!   never left, says nothing about the next region at that address.
//! - A record that another thread may end has a [`Moved`] flag, which that thread sets.
//!
//! A thread can have several records of one region, as when it leaves for a task while it reads
//! there itself. The newest counts.

#![allow(unsafe_code, reason = "a thread-local that is read without a call")]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::mode::Role;
use crate::sys::atomics::per_thread;

/// How many records need no allocation.
const IN_PLACE: usize = 16;

/// Says that a hold now belongs to another thread than the one that has the record of it.
///
/// Relaxed: a program that hands a hold over has ordered the two threads by itself.
#[derive(Clone, Default)]
pub(crate) struct Moved(Arc<AtomicBool>);

impl Moved {
    pub(crate) fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
struct Record {
    address: usize,
    serial: u32,
    role: Role,
}

/// The records of one address, oldest first.
type Stack = Vec<(Record, Option<Moved>)>;

type Stacks = HashMap<usize, Stack, BuildHasherDefault<DefaultHasher>>;

const NO_STACKS: Stacks = HashMap::with_hasher(BuildHasherDefault::new());

struct Records {
    /// In no order, and one at most for each address. Any on the heap are newer.
    in_place: [Cell<Record>; IN_PLACE],
    count: Cell<usize>,
    /// Whether `on_heap` has anything. While it has, every new record goes there.
    overflows: Cell<bool>,
    /// It is freed when it empties. With no destructor, the list works in those of other
    /// thread-locals, and does not keep the library from being unloaded.
    on_heap: ManuallyDrop<RefCell<Stacks>>,
}

per_thread! {
    static RECORDS: Records = Records {
        in_place: [const { Cell::new(Record { address: 0, serial: 0, role: Role::Proxy }) }; IN_PLACE],
        count: Cell::new(0),
        overflows: Cell::new(false),
        on_heap: ManuallyDrop::new(RefCell::new(NO_STACKS)),
    };
}

/// This thread's list. Unlike `RECORDS.with`, this is inlined, so an entry looks the address up once.
#[inline(always)]
fn mine<'a>() -> &'a Records {
    // SAFETY: it lasts as long as the thread, which the reference cannot leave.
    unsafe { &*RECORDS.with(std::ptr::from_ref) }
}

impl Records {
    /// The record of `address`, if the thread has no other. Only that usual case is inlined.
    #[inline(always)]
    fn only(&self, address: usize) -> Option<&Cell<Record>> {
        let is_single = self.count.get() == 1 && !self.overflows.get();
        Some(&self.in_place[0]).filter(|first| is_single && first.get().address == address)
    }

    fn find(&self, address: usize) -> Option<&Cell<Record>> {
        self.in_place[..self.count.get()].iter().find(|record| record.get().address == address)
    }

    fn take(&self, record: &Cell<Record>) -> Record {
        self.count.set(self.count.get() - 1);
        record.replace(self.in_place[self.count.get()].get())
    }

    #[inline(never)]
    fn add_beside_others(&self, address: usize, serial: u32, role: Role) {
        let new = Record { address, serial, role };
        _ = self
            .find(address)
            .filter(|old| old.get().serial != serial)
            .map(|stale| self.take(stale));
        match self.in_place.get(self.count.get()) {
            Some(free) if !self.overflows.get() && self.find(address).is_none() => {
                free.set(new);
                self.count.set(self.count.get() + 1);
            }
            _ => self.on_heap(address, &mut |stack| {
                stack.retain(|(old, _)| old.serial == serial);
                stack.push((new, None));
            }),
        }
    }

    /// Gives the newest record of `address`, and keeps what `change` makes of it.
    #[inline(never)]
    fn newest(&self, address: usize, change: &dyn Fn(Record) -> Option<Record>) -> Option<Record> {
        let mut newest = None;
        if self.overflows.get() {
            self.on_heap(address, &mut |stack| {
                let Some((old, moved)) = stack.pop() else { return };
                stack.extend(change(*newest.insert(old)).map(|kept| (kept, moved)));
            });
        }
        newest.or_else(|| {
            let place = self.find(address)?;
            Some(change(place.get()).map_or_else(|| self.take(place), |kept| place.replace(kept)))
        })
    }

    /// Runs `work` on the heap's records of `address`, less those whose hold has moved away.
    #[cold]
    fn on_heap(&self, address: usize, work: &mut dyn FnMut(&mut Stack)) {
        let mut stacks = self.on_heap.borrow_mut();
        let mut stack = stacks.remove(&address).unwrap_or_default();
        stack.retain(|(_, moved)| !moved.as_ref().is_some_and(Moved::is_set));
        work(&mut stack);
        if !stack.is_empty() {
            stacks.insert(address, stack);
        } else if stacks.is_empty() {
            *stacks = NO_STACKS;
        }
        self.overflows.set(!stacks.is_empty());
    }
}

/// Records a new share, and forgets earlier regions at its address.
#[inline(always)]
pub(crate) fn add(address: usize, serial: u32, role: Role) {
    let records = mine();
    if records.count.get() > 0 || records.overflows.get() {
        return records.add_beside_others(address, serial, role);
    }
    records.in_place[0].set(Record { address, serial, role });
    records.count.set(1);
}

#[inline(always)]
pub(crate) fn set_role(address: usize, role: Role) {
    let records = mine();
    match records.only(address) {
        Some(only) => only.set(Record { role, ..only.get() }),
        None => _ = records.newest(address, &|old| Some(Record { role, ..old })),
    }
}

#[inline(always)]
pub(crate) fn remove(address: usize) {
    let records = mine();
    match records.only(address) {
        Some(_) => records.count.set(0),
        None => _ = records.newest(address, &|_| None),
    }
}

/// What this thread is doing as a reader of the region with this address and serial number.
#[inline(always)]
pub(crate) fn role(address: usize, serial: u32) -> Option<Role> {
    let records = mine();
    let role = |newest: Record| (newest.serial == serial).then_some(newest.role);
    match records.only(address) {
        Some(only) => role(only.get()),
        None => records.newest(address, &Some).and_then(role),
    }
}

/// Makes the newest record of `address` end when `moved` is set.
pub(crate) fn make_movable(address: usize, moved: &Moved) {
    /// Such a record can outlast its thread in a correct program, and must not leak then.
    struct Sweeper;
    impl Drop for Sweeper {
        fn drop(&mut self) {
            let mut stacks = mine().on_heap.take();
            stacks.values_mut().for_each(|stack| stack.retain(|(_, moved)| moved.is_none()));
            stacks.retain(|_, stack| !stack.is_empty());
            mine().overflows.set(!stacks.is_empty());
            if !stacks.is_empty() {
                mine().on_heap.replace(stacks);
            }
        }
    }
    thread_local!(static SWEEPER: Sweeper = const { Sweeper });

    let _ = SWEEPER.try_with(|_| ());
    if let Some(record) = mine().newest(address, &|_| None) {
        mine().on_heap(address, &mut |stack| stack.push((record, Some(moved.clone()))));
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::{Role, add, remove, role};

    #[test]
    fn the_newest_record_of_a_region_counts_after_an_older_one_of_another_has_ended() {
        for (address, its_role) in [(8, Role::Entered), (16, Role::Entered), (16, Role::Body)] {
            add(address, 1, its_role);
        }
        remove(8);
        assert_eq!((role(8, 1), role(16, 1)), (None, Some(Role::Body)));
        remove(16);
        assert_eq!(role(16, 1), Some(Role::Entered));
    }
}
