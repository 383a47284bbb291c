use std::ffi::c_void;
use std::mem::offset_of;
use std::ptr::NonNull;

use whenlock::raw::{Deadline, Executor, Mode, RawOptions, RawRegion, Relation, Timeout};

use crate::callbacks::{Condition, Guard, Key, whenlock_key_fn};
use crate::sized::{self, Growable};
use crate::status::whenlock_status::{self, WHENLOCK_INVALID};
use crate::token::{self, whenlock_token_t};

/// For `relation`: wait until the key equals the target.
pub const WHENLOCK_EQUAL: u32 = 1;
/// For `relation`: wait until the key is at least the target.
pub const WHENLOCK_AT_LEAST: u32 = 2;
/// For `relation`: wait until the key is at most the target.
pub const WHENLOCK_AT_MOST: u32 = 3;
/// For `relation`: wait until the key differs from the target.
pub const WHENLOCK_NOT_EQUAL: u32 = 4;

/// For whenlock_options: enter together with other readers, none of whom may change the state.
/// Neither readers nor writers starve. A reader that enters again gets WHENLOCK_DEADLOCK, so there is
/// no upgrading. A reader's body is never delegated, and whenlock_await keeps the mode.
pub const WHENLOCK_READ: u32 = 2;
/// For whenlock_options: wait for the region but not for the guard, and return WHENLOCK_GUARD_FALSE
/// if that is false.
pub const WHENLOCK_ONLY_IF: u32 = 4;
/// For whenlock_options: waiters with this flag, this guard and the same `key_ctx` would all get the
/// same answer, though their contexts differ. They share one evaluation, with the oldest one's context.
pub const WHENLOCK_SAME_GUARD: u32 = 32;
/// For whenlock_options: the call is meant to wait for its guard while this thread holds another
/// region, so WHENLOCK_CHECK=1 does not report that. It changes nothing else.
pub const WHENLOCK_NESTED: u32 = 128;

/// For whenlock_waiter_create: promises that once the waiter is signalled, it will be tried or
/// destroyed. Such waiters are signalled one at a time, so an item costs the same however many wait.
/// One that breaks the promise holds up the region's other queued waiters until it is tried or
/// destroyed. Anybody else waits for it only as for a waiter without this flag.
pub const WHENLOCK_QUEUED: u32 = 64;

/// For whenlock_choose and whenlock_choose_among: take the first arm whose guard is true, though that
/// may starve the later ones. Other calls ignore it.
pub const WHENLOCK_ORDERED: u32 = 512;

const KNOWN_FLAGS: u32 = WHENLOCK_READ
    | WHENLOCK_ONLY_IF
    | WHENLOCK_SAME_GUARD
    | WHENLOCK_NESTED
    | WHENLOCK_QUEUED
    | WHENLOCK_ORDERED;

/// The options of a `_with` call. Start from WHENLOCK_OPTIONS_INIT, and set what you need. Zero
/// bytes are not the defaults: a timeout of 0 is a try.
#[repr(C)]
pub struct whenlock_options {
    /// sizeof(whenlock_options). It lets later releases add fields.
    pub size: usize,
    /// As in the `_for` calls.
    pub timeout_ns: u64,
    /// The same, as a time on the clock of whenlock_now. The earlier of the two counts.
    pub deadline_ns: u64,
    /// Ends the call with WHENLOCK_CANCELLED.
    pub token: *mut whenlock_token_t,
    /// Waits until `key(key_ctx)` stands in `relation` to `target`. The call's guard must be NULL.
    ///
    /// A leaver tests every distinct guard. Waiters with the same `key` and `key_ctx` are indexed
    /// instead: the leaver evaluates the key once, and finds an eligible waiter in O(log n).
    pub key: whenlock_key_fn,
    /// The key's argument. With WHENLOCK_SAME_GUARD it is only compared, and may stay NULL.
    pub key_ctx: *mut c_void,
    /// What the key is compared with.
    pub target: i64,
    /// WHENLOCK_EQUAL, WHENLOCK_NOT_EQUAL, WHENLOCK_AT_LEAST or WHENLOCK_AT_MOST with a key or a
    /// field, and 0 without.
    pub relation: u32,
    /// Any of WHENLOCK_READ, WHENLOCK_ONLY_IF, WHENLOCK_SAME_GUARD, WHENLOCK_NESTED,
    /// WHENLOCK_QUEUED and WHENLOCK_ORDERED.
    pub flags: u32,
    /// The guard's argument, if it is not the call's `ctx`. Give all the workers of a pool the same
    /// one, and a leaver tests their guard once, whatever their bodies need. It must be NULL if the
    /// guard is.
    pub guard_ctx: *mut c_void,
    /// In place of `key`: the key is just this integer, which is part of the region's state. Any
    /// leaver reads it with no callback, in whatever language.
    ///
    /// On a shared region it must lie within the state, at a multiple of 8 bytes. An exit then wakes
    /// only a waiter that can go, where with a guard or a key it wakes them all.
    pub field: *const i64,
}

// SAFETY: its fields are numbers and pointers.
unsafe impl Growable for whenlock_options {
    const FIRST_SIZE: usize = offset_of!(Self, flags) + size_of::<u32>();
}

/// The options, if they have nothing but flags and time limits.
#[inline(always)]
pub(crate) unsafe fn plain<'a>(options: *const whenlock_options) -> Option<&'a whenlock_options> {
    // SAFETY: the header asks for a valid pointer.
    let options = unsafe { sized::if_current(options) }?;
    let is_plain = options.key.is_none()
        && options.relation == 0
        && options.token.is_null()
        && options.guard_ctx.is_null()
        && options.field.is_null();
    is_plain.then_some(options)
}

impl whenlock_options {
    /// `guard`, with what the options say about sharing its evaluation.
    #[inline]
    pub(crate) fn share(&self, guard: Guard) -> Condition {
        let same = Condition::SameGuard(guard, self.key_ctx.addr());
        if self.flags & WHENLOCK_SAME_GUARD == 0 { Condition::Guard(guard) } else { same }
    }

    #[inline]
    pub(crate) fn limit<'a>(&self) -> RawOptions<'a> {
        let timeout = Timeout::from_nanos(self.timeout_ns);
        RawOptions {
            deadline: Deadline::from_nanos(self.deadline_ns),
            ..RawOptions::within(timeout)
        }
    }
}

/// Whether `field` can be part of the state of `region`.
fn is_field_of(field: NonNull<i64>, region: &RawRegion) -> bool {
    region.shared_state().map_or(field.is_aligned(), |state| {
        region.shared_field(field.addr().get().wrapping_sub(state.addr().get())).is_some()
    })
}

/// Checks `options`, and combines them with the call's guard.
#[inline(always)]
pub(crate) unsafe fn parse<'a>(
    options: *const whenlock_options,
    guard: Guard,
    region: &RawRegion,
) -> Result<(Condition, RawOptions<'a>), whenlock_status> {
    if options.is_null() {
        return Ok((Condition::Guard(guard), RawOptions::within(Timeout::NEVER)));
    }
    // SAFETY: the header asks for a valid pointer.
    let options = unsafe { sized::read(options) }?;
    if options.flags & !KNOWN_FLAGS != 0 {
        return Err(WHENLOCK_INVALID);
    }
    let relation = match options.relation {
        0 => None,
        WHENLOCK_EQUAL => Some(Relation::Equal),
        WHENLOCK_AT_LEAST => Some(Relation::AtLeast),
        WHENLOCK_AT_MOST => Some(Relation::AtMost),
        WHENLOCK_NOT_EQUAL => Some(Relation::NotEqual),
        _ => return Err(WHENLOCK_INVALID),
    };
    let ctx = match (options.guard_ctx.is_null(), guard.guard) {
        (true, _) => guard.ctx,
        (false, Some(_)) => options.guard_ctx,
        (false, None) => return Err(WHENLOCK_INVALID),
    };
    let (guard, target) = (Guard { ctx, ..guard }, options.target);
    let condition =
        match (guard.guard, options.key, NonNull::new(options.field.cast_mut()), relation) {
            (_, None, None, None) => options.share(guard),
            (None, Some(key), None, Some(relation)) => {
                Condition::Key(Key::Call(key, options.key_ctx), relation, target)
            }
            (None, None, Some(field), Some(relation)) if is_field_of(field, region) => {
                Condition::Key(Key::Field(field), relation, target)
            }
            _ => return Err(WHENLOCK_INVALID),
        };
    let options = RawOptions {
        // SAFETY: the header asks for a valid pointer.
        token: unsafe { token::optional(options.token) }?,
        mode: if options.flags & WHENLOCK_READ == 0 { Mode::Write } else { Mode::Read },
        only_if: options.flags & WHENLOCK_ONLY_IF != 0,
        ordered: options.flags & WHENLOCK_ORDERED != 0,
        nested: options.flags & WHENLOCK_NESTED != 0,
        executor: if options.flags & WHENLOCK_QUEUED == 0 {
            Executor::UNKNOWN
        } else {
            Executor::PROMISED
        },
        ..options.limit()
    };
    Ok((condition, options))
}
