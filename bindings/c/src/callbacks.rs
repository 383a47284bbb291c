//! C's requests: function pointers with a context.

use std::ffi::c_void;
use std::ptr::NonNull;

use whenlock::raw::{Goal, Identity, Predicate, Relation, Request, identity_of_field};

/// A guard: whether the caller may enter, given the state. NULL is always true.
///
/// Waiters with the same guard and the same `ctx` share one evaluation. If their bodies need different
/// contexts, see `guard_ctx` in whenlock_options.
pub type whenlock_guard_fn = Option<unsafe extern "C" fn(ctx: *mut c_void) -> bool>;

/// A body: what to do inside the region.
pub type whenlock_body_fn = Option<unsafe extern "C" fn(ctx: *mut c_void)>;

/// A key: a number computed from the state, under the same rules as a guard.
pub type whenlock_key_fn = Option<unsafe extern "C" fn(key_ctx: *mut c_void) -> i64>;

#[derive(Clone, Copy)]
pub(crate) struct Guard {
    pub(crate) guard: whenlock_guard_fn,
    pub(crate) ctx: *mut c_void,
}

impl Guard {
    pub(crate) const NONE: Self = Self { guard: None, ctx: std::ptr::null_mut() };
}

// SAFETY: the header asks that callbacks return, and that guards run on any thread.
unsafe impl Request for Guard {
    #[inline]
    fn goal(&self) -> Goal {
        if self.guard.is_some() { Goal::True } else { Goal::Always }
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the user gave this context for this function.
        Some(self.guard.is_none_or(|guard| unsafe { guard(self.ctx) }).into())
    }

    fn predicate(&self) -> Option<Predicate> {
        Some((self.guard?, self.ctx))
    }

    fn label(&self) -> usize {
        self.guard.map_or(0, |guard| guard as usize)
    }

    fn identity(&self) -> Identity {
        [self.label(), self.ctx.addr(), 0]
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Key {
    Call(unsafe extern "C" fn(*mut c_void) -> i64, *mut c_void),
    Field(NonNull<i64>),
}

/// What a `_with` call waits for.
#[derive(Clone, Copy)]
pub(crate) enum Condition {
    Guard(Guard),
    /// A guard whose answer is the same for all the contexts that come with this number.
    SameGuard(Guard, usize),
    Key(Key, Relation, i64),
}

// SAFETY: as for `Guard`.
unsafe impl Request for Condition {
    #[inline]
    fn goal(&self) -> Goal {
        match *self {
            Self::Guard(guard) | Self::SameGuard(guard, _) => guard.goal(),
            Self::Key(_, relation, target) => Goal::Key(relation, target),
        }
    }

    #[inline(always)]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the user gave this context for this function. A field is part of the state, and
        // the caller holds the region.
        unsafe {
            match *self {
                Self::Guard(guard) | Self::SameGuard(guard, _) => guard.evaluate(),
                Self::Key(Key::Call(key, ctx), ..) => Some(key(ctx)),
                Self::Key(Key::Field(field), ..) => Some(field.read()),
            }
        }
    }

    fn predicate(&self) -> Option<Predicate> {
        let (Self::Guard(guard) | Self::SameGuard(guard, _)) = self else { return None };
        guard.predicate()
    }

    fn field(&self) -> Option<NonNull<i64>> {
        if let Self::Key(Key::Field(field), ..) = *self { Some(field) } else { None }
    }

    fn label(&self) -> usize {
        self.field().map_or_else(|| self.identity()[0], |field| field.addr().get())
    }

    fn identity(&self) -> Identity {
        match *self {
            Self::Guard(guard) => guard.identity(),
            Self::SameGuard(guard, kind) => [guard.label(), kind, 4],
            Self::Key(Key::Call(key, ctx), ..) => [key as usize, ctx.addr(), 0],
            Self::Key(Key::Field(field), ..) => identity_of_field(field),
        }
    }
}

/// The methods of a request that adds something to its `condition`.
macro_rules! as_its_condition {
    () => {
        fn predicate(&self) -> Option<Predicate> {
            self.condition.predicate()
        }

        fn field(&self) -> Option<NonNull<i64>> {
            self.condition.field()
        }

        fn label(&self) -> usize {
            self.condition.label()
        }

        #[inline]
        fn goal(&self) -> Goal {
            self.condition.goal()
        }

        #[inline(always)]
        unsafe fn evaluate(&self) -> Option<i64> {
            // SAFETY: the caller's promise.
            unsafe { self.condition.evaluate() }
        }

        fn identity(&self) -> Identity {
            self.condition.identity()
        }
    };
}

/// What one arm of a choice waits for.
#[derive(Clone, Copy)]
pub(crate) struct Arm {
    pub(crate) condition: Condition,
    pub(crate) only_if: bool,
}

// SAFETY: as for `Guard`.
unsafe impl Request for Arm {
    fn only_if(&self) -> bool {
        self.only_if
    }

    as_its_condition!();
}

#[derive(Clone, Copy)]
pub(crate) struct Delegated<C> {
    pub(crate) condition: C,
    pub(crate) body: unsafe extern "C" fn(*mut c_void),
    pub(crate) ctx: *mut c_void,
}

// SAFETY: as for `Guard`, and the header asks that a delegated body run on any thread.
unsafe impl<C: Request> Request for Delegated<C> {
    fn delegates(&self) -> bool {
        true
    }

    as_its_condition!();

    #[inline]
    unsafe fn run(&self) {
        // SAFETY: the user gave this context for this function.
        unsafe { (self.body)(self.ctx) }
    }
}
