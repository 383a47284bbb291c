//! A user's closures, in the forms that the raw region calls: a [`Request`], which is a condition
//! and perhaps a body, and an [`Invariant`]. No panic leaves any of them.

#![allow(unsafe_code, reason = "type erasure")]

use std::any::Any;
use std::cell::{Cell, UnsafeCell};
use std::ffi::c_void;
use std::mem::transmute_copy;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use super::condition::{Condition, Options, Test};
use super::region::Region;
use crate::call::{Error, contain};
use crate::raw::{Goal, Identity, Invariant, Outcome, Request, Runtime};

/// A condition on one region's state. Only the region's holder touches its cells.
pub(crate) struct Guarded<'r, T: ?Sized, G> {
    state: &'r UnsafeCell<T>,
    goal: Goal,
    /// The key's code, and for a field its offset too.
    key: (usize, usize),
    field: Option<NonNull<i64>>,
    condition: UnsafeCell<Condition<T, G>>,
    pub(super) only_if: bool,
    pub(super) panic: Caught,
}

impl<'r, T: ?Sized, G: FnMut(&T) -> bool + Send> Guarded<'r, T, G> {
    #[inline]
    pub(crate) fn new(state: &'r UnsafeCell<T>, condition: Condition<T, G>) -> Self {
        let (key, field) = match &condition.0 {
            Test::Key(key, ..) => ((*key as usize, 0), 0),
            Test::Field(key, ..) => ((key.read as usize, key.offset), key.address),
            _ => ((0, 0), 0),
        };
        Self {
            state,
            goal: condition.goal(),
            key,
            field: NonNull::new(field as *mut i64),
            condition: condition.into(),
            only_if: false,
            panic: Caught::default(),
        }
    }
}

/// A panic that was caught on its owner's behalf.
#[derive(Default)]
pub(super) struct Caught(Cell<Option<Box<dyn Any + Send>>>);

impl Caught {
    /// Resumes it, if there is one.
    #[inline]
    pub(super) fn resume(&self) {
        if let Some(panic) = self.0.take() {
            resume_unwind(panic);
        }
    }

    #[inline]
    pub(super) fn catch<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|panic| self.keep(panic)).ok()
    }

    #[cold]
    fn keep(&self, panic: Box<dyn Any + Send>) {
        // Only a call that times out while its guard panics, and then tests it again, can have an
        // earlier one.
        contain(|| self.0.set(Some(panic)));
    }
}

// SAFETY: panics are caught. `G` is `Send`, and another thread can only use the region if `T` is
// `Send` too. Closures of one type that capture nothing are the same function.
unsafe impl<T: ?Sized, G: FnMut(&T) -> bool + Send> Request for Guarded<'_, T, G> {
    #[inline]
    fn goal(&self) -> Goal {
        self.goal
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller holds the region, and nobody borrows the state while guards run.
        let (state, condition) = unsafe { (&*self.state.get(), &mut *self.condition.get()) };
        self.panic.catch(|| condition.evaluate(state))
    }

    fn label(&self) -> usize {
        if self.key.0 == 0 { Self::evaluate as *const () as usize } else { self.key.0 }
    }

    fn field(&self) -> Option<NonNull<i64>> {
        self.field
    }

    fn only_if(&self) -> bool {
        self.only_if
    }

    fn identity(&self) -> Identity {
        // The same code means something else with another vtable, so that is part of the identity.
        let view = match size_of::<&T>() / size_of::<usize>() {
            // SAFETY: the reference has this size.
            2 => unsafe { transmute_copy::<_, [usize; 2]>(&self.state) }
                .into_iter()
                .fold(0, |a, b| a ^ b),
            _ => 0,
        };
        match self.goal {
            // The linker gives two functions one address only if their code is the same.
            Goal::Key(..) => [self.label(), view, self.key.1.wrapping_mul(4)],
            _ if size_of::<G>() == 0 => [self.label(), view, 0],
            _ => [0, self.condition.get().addr(), 0],
        }
    }
}

/// A [`Guarded`] with a body that the leaver may run.
pub(crate) struct Delegated<'r, T: ?Sized, G, B, R> {
    guarded: Guarded<'r, T, G>,
    body: Cell<Option<B>>,
    value: Cell<Option<R>>,
}

impl<'r, T: ?Sized, G, B, R> Delegated<'r, T, G, B, R>
where
    G: FnMut(&T) -> bool + Send,
    B: FnOnce(&mut T) -> R + Send,
    R: Send,
{
    /// Has `body` run, and returns its value. Resumes a panic of the guard or the body.
    #[inline]
    pub(super) fn submit(
        region: &'r Region<T>,
        condition: Condition<T, G>,
        body: B,
        options: Options<'_>,
    ) -> Result<R, Error> {
        let guarded = Guarded::new(&region.state, condition);
        let request = Self { guarded, body: Cell::new(Some(body)), value: Cell::new(None) };
        // SAFETY: the request is on this region's state.
        let result = unsafe { region.raw.delegate(&request, options.0) };
        request.guarded.panic.resume();
        let value = request.value.take();
        // Dropping the guard may panic, and Rust would then leak a value that is being returned.
        drop(request);
        if result == Ok(Outcome::Broken) {
            broken_invariant();
        }
        result.map(|_| value.expect("a guard or a body fails only by panicking"))
    }
}

// SAFETY: as for `Guarded`. The body and its value are `Send`.
unsafe impl<T: ?Sized, G, B, R> Request for Delegated<'_, T, G, B, R>
where
    G: FnMut(&T) -> bool + Send,
    B: FnOnce(&mut T) -> R + Send,
    R: Send,
{
    fn delegates(&self) -> bool {
        true
    }

    fn label(&self) -> usize {
        self.guarded.label()
    }

    #[inline]
    fn goal(&self) -> Goal {
        self.guarded.goal()
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller's promise.
        unsafe { self.guarded.evaluate() }
    }

    fn identity(&self) -> Identity {
        self.guarded.identity()
    }

    #[inline]
    unsafe fn run(&self) {
        if let Some(body) = self.body.take() {
            // SAFETY: the caller holds the region, and nobody else borrows the state.
            let state = unsafe { &mut *self.guarded.state.get() };
            self.value.set(self.guarded.panic.catch(|| body(state)));
        }
    }
}

pub(super) type InvariantFn<T> = Box<dyn Fn(&T) -> bool + Send + Sync>;

/// `test` as the invariant of a `Region<T>`. If it panics, the invariant counts as false.
pub(super) fn erase_invariant<T>(test: InvariantFn<T>) -> Invariant {
    unsafe extern "C" fn holds<T>(test: usize, _: usize, region: *const c_void) -> bool {
        // SAFETY: the context is the box from below. A `Region<T>` starts with its raw region,
        // wherever it has been moved to, and the calling thread holds it.
        let (test, state) = unsafe {
            (&*(test as *const InvariantFn<T>), &*(*region.cast::<Region<T>>()).state.get())
        };
        contain(|| test(state)).unwrap_or(false)
    }

    unsafe extern "C" fn release<T>(test: usize) {
        // SAFETY: this is the last use of the box.
        contain(|| drop(unsafe { Box::from_raw(test as *mut InvariantFn<T>) }));
    }

    Invariant {
        holds: holds::<T>,
        release: Some(release::<T>),
        context: [Box::into_raw(Box::new(test)) as usize, 0],
        runtime: Runtime::NATIVE,
    }
}

/// The panic for an invariant that a body left false.
#[cold]
pub(crate) fn broken_invariant() {
    // A body that panicked has said more, and a second panic would abort.
    assert!(std::thread::panicking(), "the body left the region's invariant false");
}
