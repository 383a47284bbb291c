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
    #[inline(always)]
    fn find(&self, address: usize) -> Option<&Cell<Record>> {
        let records = self.in_place.get(..self.count.get())?;
        records.iter().rfind(|record| record.get().address == address)
    }

    #[inline(always)]
    fn take(&self, record: &Cell<Record>) -> Record {
        let count = self.count.replace(self.count.get() - 1);
        // The newer ones move down, and so keep their order. Usually there are none.
        let mut newer =
            self.in_place[..count].iter().rev().take_while(|it| !std::ptr::eq(*it, record));
        let Some(newest) = newer.next() else { return record.get() };
        record.replace(newer.fold(newest.get(), |carried, place| place.replace(carried)))
    }

    /// Runs `work` on the heap's records of `address`, less those whose hold has moved away.
    #[cold]
    fn on_heap<R>(&self, address: usize, work: impl FnOnce(&mut Stack) -> R) -> R {
        let mut stack = self.take_stack(address);
        let result = work(&mut stack);
        self.put_back(address, stack);
        result
    }

    #[inline(never)]
    fn take_stack(&self, address: usize) -> Stack {
        let mut stack = self.on_heap.borrow_mut().remove(&address).unwrap_or_default();
        stack.retain(|(_, moved)| !moved.as_ref().is_some_and(Moved::is_set));
        stack
    }

    #[inline(never)]
    fn put_back(&self, address: usize, stack: Stack) {
        let mut stacks = self.on_heap.borrow_mut();
        if !stack.is_empty() {
            stacks.insert(address, stack);
        } else if stacks.is_empty() {
            *stacks = NO_STACKS;
        }
        self.overflows.set(!stacks.is_empty());
    }

    #[inline(always)]
    fn if_on_heap<R>(
        &self,
        address: usize,
        work: impl FnOnce(&mut Stack) -> Option<R>,
    ) -> Option<R> {
        if self.overflows.get() { self.on_heap(address, work) } else { None }
    }
}

/// Records a new share, in [`Role::Proxy`], and forgets earlier regions at its address.
#[inline(always)]
pub(crate) fn add(address: usize, serial: u32) {
    let (records, new) = (mine(), Record { address, serial, role: Role::Proxy });
    while let Some(stale) = records.find(address).filter(|old| old.get().serial != serial) {
        records.take(stale);
    }
    match records.in_place.get(records.count.get()) {
        Some(free) if !records.overflows.get() => {
            free.set(new);
            records.count.set(records.count.get() + 1);
        }
        _ => records.on_heap(address, |stack| {
            stack.retain(|(old, _)| old.serial == serial);
            stack.push((new, None));
        }),
    }
}

#[inline(always)]
pub(crate) fn set_role(address: usize, role: Role) {
    let records = mine();
    let set = |stack: &mut Stack| stack.last_mut().map(|(record, _)| record.role = role);
    if records.if_on_heap(address, set).is_none()
        && let Some(record) = records.find(address)
    {
        record.set(Record { role, ..record.get() });
    }
}

#[inline(always)]
fn take(address: usize) -> Option<Record> {
    let records = mine();
    let on_heap = records.if_on_heap(address, |stack| stack.pop().map(|(record, _)| record));
    if on_heap.is_some() { on_heap } else { Some(records.take(records.find(address)?)) }
}

#[inline(always)]
pub(crate) fn remove(address: usize) {
    take(address);
}

/// What this thread is doing as a reader of the region with this address and serial number.
#[inline]
pub(crate) fn role(address: usize, serial: u32) -> Option<Role> {
    let records = mine();
    let on_heap = records.if_on_heap(address, |stack| stack.last().map(|&(record, _)| record));
    let newest = on_heap.or_else(|| records.find(address).map(Cell::get))?;
    (newest.serial == serial).then_some(newest.role)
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
    if let Some(record) = take(address) {
        mine().on_heap(address, |stack| stack.push((record, Some(moved.clone()))));
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::{Role, add, remove, role, set_role};

    #[test]
    fn the_newest_record_of_a_region_counts_after_an_older_one_of_another_has_ended() {
        for (address, its_role) in [(8, Role::Entered), (16, Role::Entered), (16, Role::Body)] {
            add(address, 1);
            set_role(address, its_role);
        }
        remove(8);
        assert_eq!((role(8, 1), role(16, 1)), (None, Some(Role::Body)));
        remove(16);
        assert_eq!(role(16, 1), Some(Role::Entered));
    }
}
