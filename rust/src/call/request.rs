//! What a caller asks of a region, in a form that another thread can act on.

#![allow(unsafe_code, reason = "type erasure")]

use std::ffi::c_void;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use super::hold::Hold;
use super::host::Runtime;

/// How a key must compare with its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Relation {
    /// `key == target`
    Equal,
    /// `key >= target`
    AtLeast,
    /// `key <= target`
    AtMost,
    /// `key != target`
    NotEqual,
}

impl Relation {
    /// Every relation, in order.
    pub const ALL: [Self; 4] = [Self::Equal, Self::AtLeast, Self::AtMost, Self::NotEqual];
}

/// What an evaluation must yield for the caller to enter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, u8)]
pub enum Goal {
    /// Anything. Nothing is evaluated.
    Always,
    /// A plain guard: anything but 0.
    True,
    /// A key that stands in this relation to this target.
    Key(Relation, i64),
}

impl Goal {
    /// Whether an evaluation that yields `value` lets the caller in.
    #[inline]
    pub fn is_met_by(self, value: i64) -> bool {
        match self {
            Self::Always => true,
            Self::True => value != 0,
            Self::Key(Relation::Equal, target) => value == target,
            Self::Key(Relation::AtLeast, target) => value >= target,
            Self::Key(Relation::AtMost, target) => value <= target,
            Self::Key(Relation::NotEqual, target) => value != target,
        }
    }
}

/// Names a guard or a key. Waiters with the same identity share one evaluation.
pub type Identity = [usize; 3];

/// The identity of the key that is just the integer at `field`. No code is at address 1.
pub fn identity_of_field(field: NonNull<i64>) -> Identity {
    [1, field.addr().get(), 0]
}

/// A C guard and its argument.
pub type Predicate = (unsafe extern "C" fn(*mut c_void) -> bool, *mut c_void);

/// A caller's guard or key and, if it delegates, its body. Each binding has its own.
///
/// # Safety
///
/// No method unwinds: a request keeps a panic or an exception for its owner to raise. `evaluate`
/// and `run` are sound on any thread of `runtime` that holds the region. Live requests with one
/// identity and the same kind of goal evaluate alike.
pub unsafe trait Request {
    /// What [`evaluate`](Self::evaluate) must yield.
    fn goal(&self) -> Goal;

    /// The guard as 0 or 1, or the key. `None` if it failed.
    ///
    /// # Safety
    ///
    /// The calling thread holds the region, and the goal is not [`Goal::Always`].
    unsafe fn evaluate(&self) -> Option<i64>;

    /// A call that does just what `evaluate` does. A leaver makes it without looking at the request,
    /// which saves a cache miss for each waiter.
    fn predicate(&self) -> Option<Predicate> {
        None
    }

    /// Where the key is, if `evaluate` just reads an integer. Leavers in other processes can do that too.
    fn field(&self) -> Option<NonNull<i64>> {
        None
    }

    /// Asked on the request's own thread, when it stands in line. The last word is a multiple of 4.
    fn identity(&self) -> Identity;

    /// What a dump shows of the guard or key: its address, in a form that its binding understands.
    fn label(&self) -> usize {
        0
    }

    /// The guard's or key's code, whatever that has captured. Calls with the same code are taken to want
    /// the same thing. Asked on the request's own thread.
    fn code(&self) -> usize {
        self.label()
    }

    /// Whether its arm of a choice drops out if the guard is false, and does not wait for that.
    fn only_if(&self) -> bool {
        false
    }

    /// Whether the leaver may [`run`](Self::run) the body.
    fn delegates(&self) -> bool {
        false
    }

    /// Whose threads can evaluate it.
    fn runtime(&self) -> Runtime {
        Runtime::NATIVE
    }

    /// Runs the delegated body.
    ///
    /// # Safety
    ///
    /// The calling thread holds the region. It is called at most once.
    unsafe fn run(&self) {}
}

// SAFETY: it passes every call on.
unsafe impl<P: Deref<Target: Request>> Request for Lent<P> {
    #[inline]
    fn goal(&self) -> Goal {
        self.0.goal()
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller's promise.
        unsafe { self.0.evaluate() }
    }

    fn predicate(&self) -> Option<Predicate> {
        self.0.predicate()
    }

    fn field(&self) -> Option<NonNull<i64>> {
        self.0.field()
    }

    fn identity(&self) -> Identity {
        self.0.identity()
    }

    fn label(&self) -> usize {
        self.0.label()
    }

    fn code(&self) -> usize {
        self.0.code()
    }

    fn only_if(&self) -> bool {
        self.0.only_if()
    }

    fn runtime(&self) -> Runtime {
        self.0.runtime()
    }
}

/// The guard or key of the request that `P` points to, whose type need not be known.
#[derive(Clone, Copy)]
pub struct Lent<P>(pub P);

#[repr(C)]
struct Reading {
    value: i64,
    failed: bool,
}

#[derive(Clone, Copy)]
#[repr(C, u8)]
enum Evaluator {
    Request(unsafe extern "C" fn(*const ()) -> Reading, *const ()),
    Predicate(unsafe extern "C" fn(*mut c_void) -> bool, *mut c_void),
}

/// A [`Request`] with its type erased. It uses the C ABI, because the leaver that calls it may be
/// running another copy of this library.
///
/// It cannot be sent, so safe code only ever has it on the thread that made it.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Erased<'a> {
    evaluator: Evaluator,
    pub(crate) runtime: Runtime,
    pub(crate) goal: Goal,
    request: *const (),
    run: Option<unsafe extern "C" fn(*const ())>,
    pub(crate) label: usize,
    pub(crate) field: Option<NonNull<i64>>,
    pub(crate) only_if: bool,
    /// Only the request's own thread calls these, so they need no fixed ABI.
    identify: unsafe fn(*const ()) -> Identity,
    code: unsafe fn(*const ()) -> usize,
    borrow: PhantomData<&'a ()>,
}

impl<'a> Erased<'a> {
    /// No guard, and a body that stays with its caller.
    pub(crate) const UNGUARDED: Self = {
        extern "C" fn always(_: *const ()) -> Reading {
            Reading { value: 1, failed: false }
        }
        Self {
            evaluator: Evaluator::Request(always, std::ptr::null()),
            request: std::ptr::null(),
            runtime: Runtime::NATIVE,
            goal: Goal::Always,
            run: None,
            label: 0,
            field: None,
            only_if: false,
            identify: |_| [0; 3],
            code: |_| 0,
            borrow: PhantomData,
        }
    };

    /// # Safety
    ///
    /// `request` is used only with the region that it was made for, and the calling thread is fit
    /// to evaluate it.
    #[inline]
    pub(crate) unsafe fn new<R: Request>(request: &'a R) -> Self {
        unsafe extern "C" fn evaluate<R: Request>(request: *const ()) -> Reading {
            // SAFETY: `new` paired this function with an `R`, and `Erased::evaluate` does the rest.
            let value = unsafe { (*request.cast::<R>()).evaluate() };
            Reading { value: value.unwrap_or(0), failed: value.is_none() }
        }
        unsafe extern "C" fn run<R: Request>(request: *const ()) {
            // SAFETY: `new` paired this function with an `R`, and `Erased::run` does the rest.
            unsafe { (*request.cast::<R>()).run() }
        }

        let mut erased = Self {
            request: std::ptr::from_ref(request).cast(),
            run: request.delegates().then_some(run::<R>),
            goal: request.goal(),
            ..Self::UNGUARDED
        };
        if erased.goal != Goal::Always {
            erased.evaluator = match request.predicate() {
                Some((guard, context)) => Evaluator::Predicate(guard, context),
                None => Evaluator::Request(evaluate::<R>, erased.request),
            };
            erased.runtime = request.runtime();
            erased.label = request.label();
            erased.field = request.field();
            erased.only_if = request.only_if();
            // SAFETY: `identity` passes the pointer that was paired with this function.
            erased.identify = |request| unsafe { (*request.cast::<R>()).identity() };
            // SAFETY: and so does `code`.
            erased.code = |request| unsafe { (*request.cast::<R>()).code() };
        }
        erased
    }

    pub(crate) fn identity(&self) -> Identity {
        // SAFETY: the lifetime keeps the request alive.
        unsafe { (self.identify)(self.request) }
    }

    pub(crate) fn code(&self) -> usize {
        // SAFETY: the lifetime keeps the request alive.
        unsafe { (self.code)(self.request) }
    }

    pub(crate) fn delegates(&self) -> bool {
        self.run.is_some()
    }

    /// Whether the goal is met, or `None` if the guard failed.
    pub(crate) fn test(&self, hold: &Hold<'_>) -> Option<bool> {
        self.evaluate(hold).map(|value| self.goal.is_met_by(value))
    }

    /// As [`Request::evaluate`].
    #[inline]
    pub(crate) fn evaluate(&self, _: &Hold<'_>) -> Option<i64> {
        // SAFETY: the lifetime keeps the request alive, the hold shows that this thread has the
        // region, and the rest was promised to `new`.
        unsafe {
            match self.evaluator {
                Evaluator::Predicate(guard, context) => Some(guard(context).into()),
                Evaluator::Request(evaluate, request) => {
                    let reading = evaluate(request);
                    (!reading.failed).then_some(reading.value)
                }
            }
        }
    }

    /// # Safety
    ///
    /// The hold is a writer's, and this is called at most once.
    pub(crate) unsafe fn run(&self, _: &Hold<'_>) {
        if let Some(run) = self.run {
            // SAFETY: the lifetime keeps the request alive, and the caller promises the rest.
            unsafe { run(self.request) }
        }
    }
}
