//! The futex and the clock under loom. Everything else that loom runs is the code that ships.

use std::cell::RefCell;
use std::ops::{BitAnd, BitOr};
use std::sync::Arc;
use std::sync::atomic::Ordering::{self, Relaxed};

use loom::cell::UnsafeCell;
use loom::sync::Notify;

use super::priority::Priority;

/// A sleep of fewer nanoseconds than this lets other threads run, and then ends by itself. Those are
/// the library's own spells of patience. A longer one times out only at [`expire`].
const BRIEF: u64 = 20_000_000;

struct Sleeper {
    word: usize,
    priority: Priority,
    timed: bool,
    /// Its `wait` may also return once without a `notify`, which is the spurious wake-up.
    signal: Arc<Notify>,
}

/// Loom runs one thread at a time, and switches only at its own operations, so this needs no lock.
#[derive(Default)]
struct Kernel {
    sleepers: Vec<Sleeper>,
    clock: u64,
    expired: bool,
    threads: usize,
    polling: bool,
    stale_loads: usize,
}

loom::lazy_static! {
    static ref TRAP: loom::sync::atomic::AtomicUsize = 0.into();
}
std::thread_local!(static KERNEL: RefCell<Kernel> = RefCell::default());
loom::thread_local! {
    static SIGNAL: Arc<Notify> = Arc::new(Notify::new());
    static ID: usize = KERNEL.with_borrow_mut(|kernel| (kernel.threads += 1, 4 * kernel.threads).1);
}

/// Lets loom order this system call against the others, and orders no memory.
fn trap() {
    TRAP.fetch_add(1, Relaxed);
}

/// Starts an execution. `polling` says whether a waiter makes an attempt out of line first.
/// Up to `stale_loads` loads may see an older value than the latest, where the orderings allow it.
pub fn boot(polling: bool, stale_loads: usize) {
    KERNEL.set(Kernel { polling, stale_loads, ..Kernel::default() });
    trap();
}

/// Makes every deadline pass, present and future.
pub fn expire() {
    trap();
    KERNEL.with_borrow_mut(|kernel| kernel.expired = true);
    wake(usize::MAX, |sleeper| sleeper.timed);
}

fn wake(most: usize, is_meant: impl Fn(&Sleeper) -> bool) {
    let woken: Vec<_> = KERNEL.with_borrow_mut(|kernel| {
        kernel.sleepers.extract_if(.., |s| is_meant(s)).take(most).collect()
    });
    woken.iter().for_each(|sleeper| sleeper.signal.notify());
}

pub(crate) fn wait(
    word: &AtomicU32,
    expected: u32,
    priority: Priority,
    deadline: Option<u64>,
) -> bool {
    trap();
    let value = word.latest(Relaxed);
    let (signal, timed) = (SIGNAL.with(Arc::clone), deadline.is_some());
    let timed_out = || timed && KERNEL.with_borrow(|kernel| kernel.expired);
    if value != expected || timed_out() {
        return false;
    }
    if let Some(end) = deadline.filter(|&end| end < now() + BRIEF) {
        yield_now();
        // The clock moves only if nothing has happened that would have ended the sleep.
        let is_unchanged = word.latest(Relaxed) == expected;
        if is_unchanged {
            KERNEL.with_borrow_mut(|kernel| kernel.clock = kernel.clock.max(end));
        }
        return !is_unchanged;
    }
    let word = std::ptr::from_ref(word).addr();
    KERNEL.with_borrow_mut(|kernel| {
        kernel.sleepers.push(Sleeper { word, priority, timed, signal: Arc::clone(&signal) })
    });
    signal.wait();
    KERNEL.with_borrow_mut(|kernel| {
        kernel.sleepers.retain(|sleeper| !Arc::ptr_eq(&sleeper.signal, &signal))
    });
    // A wake-up and a timeout may both have come. The kernel reports the wake-up.
    true
}

pub(crate) fn wake_one(word: *const AtomicU32, priority: Priority) {
    trap();
    wake(1, |sleeper| sleeper.word == word.addr() && sleeper.priority == priority);
}

pub(crate) fn wake_all(word: *const AtomicU32) {
    trap();
    wake(usize::MAX, |sleeper| sleeper.word == word.addr());
}

pub(crate) fn now() -> u64 {
    KERNEL.with_borrow_mut(|kernel| (kernel.clock += 1, kernel.clock).1)
}

pub(crate) fn has_come(time: u64) -> bool {
    trap();
    time <= now() || KERNEL.with_borrow(|kernel| kernel.expired)
}

pub(crate) fn may_poll() -> bool {
    KERNEL.with_borrow(|kernel| kernel.polling)
}

pub(crate) fn yield_now() {
    loom::thread::yield_now();
}

pub(crate) fn thread_id() -> usize {
    ID.with(|id| *id)
}

pub(crate) fn thread_handle(id: usize) -> usize {
    id
}

pub(crate) fn switch(_: &std::ffi::CStr) -> Option<bool> {
    None
}

/// Every use of its owner reads it, and dropping writes it. So loom reports any use that does not
/// happen before the drop, which is a use after free.
struct Canary(UnsafeCell<()>);

impl Canary {
    fn new() -> Self {
        Self(UnsafeCell::new(()))
    }

    #[track_caller]
    fn touch(&self) {
        self.0.with(|_| ());
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.with_mut(|_| ());
        }
    }
}

pub(crate) struct Cell<T>(loom::cell::Cell<T>, Canary);

impl<T: Copy> Cell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::cell::Cell::new(value), Canary::new())
    }

    #[track_caller]
    pub(crate) fn get(&self) -> T {
        self.1.touch();
        self.0.get()
    }

    #[track_caller]
    pub(crate) fn replace(&self, value: T) -> T {
        self.1.touch();
        self.0.replace(value)
    }

    #[track_caller]
    pub(crate) fn set(&self, value: T) {
        self.replace(value);
    }
}

macro_rules! atomics {
    ($($atomic:ident: $integer:ty),*) => {$(
        /// With a copy of its latest value, to tell a stale load by.
        pub(crate) struct $atomic(loom::sync::atomic::$atomic, Canary, std::cell::Cell<$integer>);

        #[allow(dead_code)]
        impl $atomic {
            pub(crate) fn new(value: $integer) -> Self {
                Self(value.into(), Canary::new(), value.into())
            }

            /// A compare-and-swap that fails is a load that cannot be stale.
            #[track_caller]
            fn latest(&self, order: Ordering) -> $integer {
                self.1.touch();
                self.0.compare_exchange(<$integer>::MAX, 0, order, order).unwrap_err()
            }

            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $integer {
                if KERNEL.with_borrow(|kernel| kernel.stale_loads) == 0 {
                    return self.latest(order);
                }
                self.1.touch();
                let value = self.0.load(order);
                let stale = usize::from(value != self.2.get());
                KERNEL.with_borrow_mut(|kernel| kernel.stale_loads = kernel.stale_loads.saturating_sub(stale));
                value
            }

            /// As a swap, because loom leaves a plain store unordered against other threads' updates.
            #[track_caller]
            pub(crate) fn store(&self, value: $integer, order: Ordering) {
                self.1.touch();
                self.0.swap(value, order);
                self.2.set(value);
            }

            #[track_caller]
            pub(crate) fn compare_exchange(&self, old: $integer, new: $integer, success: Ordering, failure: Ordering) -> Result<$integer, $integer> {
                self.1.touch();
                self.0.compare_exchange(old, new, success, failure).inspect(|_| self.2.set(new))
            }

            #[track_caller]
            pub(crate) fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut step: impl FnMut($integer) -> Option<$integer>,
            ) -> Result<$integer, $integer> {
                let mut old = self.load(failure);
                loop {
                    match self.compare_exchange(old, step(old).ok_or(old)?, success, failure) {
                        Err(actual) => old = actual,
                        done => return done,
                    }
                }
            }

            atomics!(@updates $integer: fetch_add wrapping_add, fetch_sub wrapping_sub, fetch_or bitor, fetch_and bitand);
        }
    )*};
    (@updates $integer:ty: $($method:ident $operation:ident),*) => {$(
        #[track_caller]
        pub(crate) fn $method(&self, operand: $integer, order: Ordering) -> $integer {
            self.1.touch();
            let old = self.0.$method(operand, order);
            self.2.set(old.$operation(operand));
            old
        }
    )*};
}
atomics!(AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);
