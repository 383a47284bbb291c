//! The locks of `std` and of `parking_lot`, behind the `struct lock` of `bench/native/scenarios.h`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;

/// `struct step`.
#[repr(C)]
struct Step {
    guard: extern "C" fn(*mut c_void) -> bool,
    body: extern "C" fn(*mut c_void),
    ctx: *mut c_void,
    guard_ctx: *mut c_void,
    waits_on: c_int,
    signal: Option<extern "C" fn(*mut c_void, *mut c_void)>,
    key: *const c_void,
    key_ctx: *mut c_void,
    target: i64,
    reads: bool,
}

impl Step {
    fn is_blocked(&self) -> bool {
        !(self.guard)(self.guard_ctx)
    }
}

trait Monitor {
    type Mutex: Default;
    type Condvar: Default;
    /// Holds the mutex from when the guard is true until `inside` returns.
    fn when(mutex: &Self::Mutex, condition: &Self::Condvar, step: &Step, inside: impl FnOnce());
    fn notify(condition: &Self::Condvar, all: bool);
}

struct Std;

impl Monitor for Std {
    type Mutex = std::sync::Mutex<()>;
    type Condvar = std::sync::Condvar;

    fn when(mutex: &Self::Mutex, condition: &Self::Condvar, step: &Step, inside: impl FnOnce()) {
        let _held = condition.wait_while(mutex.lock().unwrap(), |()| step.is_blocked());
        inside();
    }

    fn notify(condition: &Self::Condvar, all: bool) {
        if all { condition.notify_all() } else { condition.notify_one() }
    }
}

struct ParkingLot;

impl Monitor for ParkingLot {
    type Mutex = parking_lot::Mutex<()>;
    type Condvar = parking_lot::Condvar;

    fn when(mutex: &Self::Mutex, condition: &Self::Condvar, step: &Step, inside: impl FnOnce()) {
        let mut held = mutex.lock();
        while step.is_blocked() {
            condition.wait(&mut held);
        }
        inside();
    }

    fn notify(condition: &Self::Condvar, all: bool) {
        if all {
            condition.notify_all();
        } else {
            condition.notify_one();
        }
    }
}

/// One condition variable, and `notify_all` after every write: `LATE` is after the unlock.
fn broadcast<M: Monitor, const LATE: bool>() -> impl Fn(&Step) {
    let (mutex, changed) = Default::default();
    move |step| {
        let notify = |now: bool| (now && !step.reads).then(|| M::notify(&changed, true));
        M::when(&mutex, &changed, step, || {
            (step.body)(step.ctx);
            notify(!LATE);
        });
        notify(LATE);
    }
}

/// A `struct signals` that keeps them for after the unlock. What does not fit is sent at once.
#[repr(C)]
struct Kept<'a, M: Monitor> {
    one: extern "C" fn(&mut Self, c_int),
    all: extern "C" fn(&mut Self, c_int),
    conditions: &'a [M::Condvar],
    count: usize,
    list: [MaybeUninit<(&'a M::Condvar, bool)>; 16],
}

impl<M: Monitor> Kept<'_, M> {
    extern "C" fn add<const ALL: bool>(&mut self, condition: c_int) {
        let condition = &self.conditions[condition as usize];
        let Some(free) = self.list.get_mut(self.count) else { return M::notify(condition, ALL) };
        free.write((condition, ALL));
        self.count += 1;
    }
}

/// A condition variable for each condition or thread, signalled exactly, after the unlock.
fn by_hand<M: Monitor>(count: c_int) -> impl Fn(&Step) {
    let mutex = Default::default();
    let conditions: Vec<M::Condvar> = (0..count).map(|_| Default::default()).collect();
    move |step| {
        let condition = &conditions[step.waits_on as usize];
        let Some(signal) = step.signal else {
            return M::when(&mutex, condition, step, || (step.body)(step.ctx));
        };
        let mut kept = Kept::<M> {
            one: Kept::add::<false>,
            all: Kept::add::<true>,
            conditions: &conditions,
            count: 0,
            list: [const { MaybeUninit::uninit() }; 16],
        };
        M::when(&mutex, condition, step, || {
            (step.body)(step.ctx);
            signal(step.ctx, (&raw mut kept).cast());
        });
        for each in &kept.list[..kept.count] {
            // SAFETY: `add` has written the first `count` of them.
            let (condition, all) = unsafe { each.assume_init() };
            M::notify(condition, all);
        }
    }
}

/// For a reader-writer lock, which cannot wait for a guard.
fn run_holding<Held>(_held: Held, step: &Step) {
    assert!(!step.is_blocked());
    (step.body)(step.ctx);
}

fn std_rwlock() -> impl Fn(&Step) {
    let lock = std::sync::RwLock::new(());
    move |step| match step.reads {
        true => run_holding(lock.read(), step),
        false => run_holding(lock.write(), step),
    }
}

fn parking_lot_rwlock() -> impl Fn(&Step) {
    let lock = parking_lot::RwLock::new(());
    move |step| match step.reads {
        true => run_holding(lock.read(), step),
        false => run_holding(lock.write(), step),
    }
}

#[repr(align(128))]
struct OwnLines<T>(T);

#[repr(C)]
struct Contender<F> {
    run: extern "C" fn(&Self, &Step),
    lock: OwnLines<F>,
}

fn leak<F: Fn(&Step)>(lock: F) -> *mut c_void {
    extern "C" fn run<F: Fn(&Step)>(contender: &Contender<F>, step: &Step) {
        (contender.lock.0)(step);
    }
    Box::into_raw(Box::new(Contender { run: run::<F>, lock: OwnLines(lock) })).cast()
}

/// The contender of that name, or null.
#[unsafe(no_mangle)]
unsafe extern "C" fn rust_contender(name: *const c_char, conditions: c_int) -> *mut c_void {
    // SAFETY: the caller passes a C string.
    match unsafe { CStr::from_ptr(name) }.to_bytes() {
        b"rust-std" => leak(broadcast::<Std, true>()),
        // While the mutex is held, it moves the waiters to the mutex's queue and wakes nobody.
        b"parking_lot" => leak(broadcast::<ParkingLot, false>()),
        b"rust-std-by-hand" => leak(by_hand::<Std>(conditions)),
        b"parking_lot-by-hand" => leak(by_hand::<ParkingLot>(conditions)),
        b"rust-std-rwlock" => leak(std_rwlock()),
        b"parking_lot-rwlock" => leak(parking_lot_rwlock()),
        _ => std::ptr::null_mut(),
    }
}
