//! The ways into and out of a region.

use std::ffi::c_void;

use whenlock::Error;
use whenlock::raw::{
    Choice, Mode, Native, Outcome, RawOptions, RawRegion, Request, Role, Runtime, Timeout,
    this_thread,
};

use crate::callbacks::{Condition, Delegated, Guard, whenlock_body_fn, whenlock_guard_fn};
use crate::lifecycle::{open, whenlock_t};
use crate::options::{self, WHENLOCK_READ, WHENLOCK_SAME_GUARD, whenlock_options};
use crate::status::whenlock_status;
use crate::status::whenlock_status::{
    WHENLOCK_INVALID, WHENLOCK_INVARIANT, WHENLOCK_NOT_HELD, WHENLOCK_OK,
};

#[derive(Clone, Copy)]
enum Form {
    When(whenlock_body_fn),
    Delegate(whenlock_body_fn),
    Enter,
    Await,
}

#[inline(always)]
pub(crate) fn status(result: Result<Outcome, Error>) -> whenlock_status {
    match result {
        Ok(Outcome::Broken) => WHENLOCK_INVARIANT,
        Ok(_) => WHENLOCK_OK,
        Err(error) => error.into(),
    }
}

/// Enters, runs `body` on this thread, and leaves. C callbacks cannot fail, so success is `Inside`.
#[inline(always)]
unsafe fn run(
    region: &RawRegion,
    request: &impl Request,
    role: Role,
    options: RawOptions<'_>,
    body: impl FnOnce(),
) -> whenlock_status {
    let mode = options.mode;
    // SAFETY: the header's contract.
    unsafe {
        if let Err(error) = region.enter(request, role, options, &Native) {
            return error.into();
        }
        body();
        if region.leave(mode, &Native) { WHENLOCK_OK } else { WHENLOCK_INVARIANT }
    }
}

/// Every way in. It is inlined so that each C function keeps only its own form.
#[inline(always)]
unsafe fn call(
    region: *mut whenlock_t,
    form: Form,
    condition: impl Request,
    ctx: *mut c_void,
    options: RawOptions<'_>,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe {
        let Ok(region) = open(region) else { return WHENLOCK_INVALID };
        match form {
            Form::When(None) | Form::Delegate(None) => WHENLOCK_INVALID,
            Form::Delegate(Some(body)) if options.mode == Mode::Write => {
                status(region.delegate(&Delegated { condition, body, ctx }, options))
            }
            Form::When(Some(body)) | Form::Delegate(Some(body)) => {
                let role = if matches!(form, Form::When(_)) { Role::Body } else { Role::Proxy };
                run(region, &condition, role, options, || body(ctx))
            }
            Form::Enter => status(region.enter(&condition, Role::Entered, options, &Native)),
            Form::Await => match region.my_hold() {
                None => WHENLOCK_NOT_HELD,
                Some((Mode::Write, _)) if options.mode == Mode::Read => WHENLOCK_INVALID,
                Some(_) => status(region.wait_inside(&condition, options, &Native)),
            },
        }
    }
}

/// WHENLOCK_FOREVER.
const FOREVER: u64 = u64::MAX;

#[inline(always)]
unsafe fn call_for(region: *mut whenlock_t, form: Form, guard: Guard, ns: u64) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call(region, form, guard, guard.ctx, RawOptions::within(Timeout::from_nanos(ns))) }
}

/// What a plain lock does. It is kept apart, since with no callback and no limit it has nothing to save.
#[inline(never)]
unsafe fn enter_unguarded<const READS: bool>(region: *mut whenlock_t) -> whenlock_status {
    let mode = if READS { Mode::Read } else { Mode::Write };
    let options = RawOptions { mode, ..RawOptions::within(Timeout::NEVER) };
    // SAFETY: the header's contract.
    unsafe {
        let Ok(region) = open(region) else { return WHENLOCK_INVALID };
        status(region.enter(&Guard::NONE, Role::Entered, options, &Native))
    }
}

#[inline(always)]
unsafe fn call_with(
    region: *mut whenlock_t,
    form: Form,
    guard: Guard,
    options: *const whenlock_options,
) -> whenlock_status {
    #[inline(never)]
    unsafe fn in_general(
        region: *mut whenlock_t,
        form: Form,
        guard: Guard,
        options: *const whenlock_options,
    ) -> whenlock_status {
        // SAFETY: the header's contract.
        unsafe {
            match open(region).and_then(|region| options::parse(options, guard, region)) {
                Ok((condition, options)) => call(region, form, condition, guard.ctx, options),
                Err(status) => status,
            }
        }
    }

    // SAFETY: the header's contract.
    unsafe {
        // Read mode and the C++ header have no functions of their own, so they get short paths here.
        let Some(plain) = options::plain(options) else {
            return in_general(region, form, guard, options);
        };
        let (condition, limit) = (plain.share(guard), plain.limit());
        match (form, plain.flags & !WHENLOCK_SAME_GUARD) {
            (Form::Delegate(_) | Form::Enter, 0) => call(region, form, condition, guard.ctx, limit),
            (Form::When(_) | Form::Enter, WHENLOCK_READ) => {
                call(region, form, condition, guard.ctx, RawOptions { mode: Mode::Read, ..limit })
            }
            _ => in_general(region, form, guard, options),
        }
    }
}

/// Waits until `guard(ctx)` is true, runs `body(ctx)` inside the region, and leaves. The body always
/// runs on the calling thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_when(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::When(body), Guard { guard, ctx }, FOREVER) }
}

/// whenlock_when with a timeout.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_when_for(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::When(body), Guard { guard, ctx }, timeout_ns) }
}

/// whenlock_when with options.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_when_with(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_with(region, Form::When(body), Guard { guard, ctx }, options) }
}

/// Like whenlock_when, but if the call has to wait, the thread that makes the guard true may run the
/// body for it. That saves a context switch, and is the fastest form under contention.
///
/// So the body must be short, must not block, and must use nothing thread-local. It may not call
/// whenlock_await. On WHENLOCK_REM it always runs on the calling thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_delegate(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::Delegate(body), Guard { guard, ctx }, FOREVER) }
}

/// whenlock_delegate with a timeout. A body that has started is waited for.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_delegate_for(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::Delegate(body), Guard { guard, ctx }, timeout_ns) }
}

/// whenlock_delegate with options.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_delegate_with(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_with(region, Form::Delegate(body), Guard { guard, ctx }, options) }
}

/// Waits until `guard(ctx)` is true, and returns inside the region. After WHENLOCK_OK, the same thread
/// must call whenlock_leave.
///
/// If a thread exits without leaving, the region stays held. A later thread that the system gives the
/// same identity counts as its holder.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_enter(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe {
        match guard {
            None => enter_unguarded::<false>(region),
            _ => call_for(region, Form::Enter, Guard { guard, ctx }, FOREVER),
        }
    }
}

/// whenlock_enter with a timeout.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_enter_for(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::Enter, Guard { guard, ctx }, timeout_ns) }
}

/// whenlock_enter with options.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_enter_with(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    /// It is kept apart, so that a plain reader does not pay for its stack frame.
    #[inline(never)]
    unsafe fn otherwise(
        at: *mut whenlock_t,
        guard: Guard,
        options: *const whenlock_options,
    ) -> whenlock_status {
        // SAFETY: the header's contract.
        unsafe { call_with(at, Form::Enter, guard, options) }
    }

    let only_reads = |it: &whenlock_options| {
        it.flags == WHENLOCK_READ && it.timeout_ns & it.deadline_ns == FOREVER
    };
    // SAFETY: the header's contract.
    unsafe {
        if guard.is_none() && options::plain(options).is_some_and(only_reads) {
            return enter_unguarded::<true>(region);
        }
        otherwise(region, Guard { guard, ctx }, options)
    }
}

/// From inside: steps out of the region until `guard(ctx)` is true, and comes back in. Others may
/// change the state meanwhile.
///
/// IT ALWAYS COMES BACK HOLDING THE REGION, with WHENLOCK_TIMEOUT and WHENLOCK_CLOSED too.
///
/// It works after whenlock_enter and in the body of whenlock_when. It returns WHENLOCK_NOT_HELD from
/// outside, and WHENLOCK_DEADLOCK from a guard or a delegated body.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_await(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::Await, Guard { guard, ctx }, FOREVER) }
}

/// whenlock_await with a timeout. After WHENLOCK_TIMEOUT the guard is false. Coming back waits for
/// the region, so this can return late while another thread is inside.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_await_for(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_for(region, Form::Await, Guard { guard, ctx }, timeout_ns) }
}

/// whenlock_await with options.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_await_with(
    region: *mut whenlock_t,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe { call_with(region, Form::Await, Guard { guard, ctx }, options) }
}

/// Leaves the region, and lets the next eligible waiter go. This may run other waiters' guards and
/// delegated bodies.
///
/// It returns WHENLOCK_NOT_HELD unless this thread came in by whenlock_enter. A guard or a body
/// cannot leave: the call that runs it does that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_leave(region: *mut whenlock_t) -> whenlock_status {
    /// It is kept apart, so that a writer does not pay for finding a reader's record.
    #[inline(never)]
    fn as_reader(region: &RawRegion) -> whenlock_status {
        // SAFETY: the record shows that this thread holds the region.
        let leave = || unsafe { region.leave(Mode::Read, &Native) };
        let left = region.my_share() == Some(Role::Entered) && leave();
        if left { WHENLOCK_OK } else { WHENLOCK_NOT_HELD }
    }

    // SAFETY: the header's contract, and the role shows that this thread holds the region.
    unsafe {
        let Ok(region) = open(region) else { return WHENLOCK_INVALID };
        if region.writer_thread() != Some(this_thread()) {
            return as_reader(region);
        }
        if region.leave(Mode::Write, &Native) { WHENLOCK_OK } else { WHENLOCK_INVARIANT }
    }
}

/// One alternative of whenlock_choose.
#[repr(C)]
pub struct whenlock_arm {
    /// NULL is always true.
    pub guard: whenlock_guard_fn,
    /// It runs on the calling thread.
    pub body: whenlock_body_fn,
    /// The argument of both.
    pub ctx: *mut c_void,
}

/// Waits until the guard of one of `count` arms is true, and runs exactly that arm's body. It first
/// stores the arm's index in `*chosen`, unless that is NULL. Where several guards are true, none is
/// starved, unless the call has WHENLOCK_ORDERED. `options` may be NULL, and must have no key or field.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_choose(
    region: *mut whenlock_t,
    arms: *const whenlock_arm,
    count: usize,
    chosen: *mut usize,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract.
    unsafe {
        let Ok(region) = open(region) else { return WHENLOCK_INVALID };
        let Ok((Condition::Guard(Guard { ctx, .. }), options)) =
            options::parse(options, Guard::NONE, region)
        else {
            return WHENLOCK_INVALID;
        };
        if arms.is_null() || count == 0 || (0..count).any(|arm| (*arms.add(arm)).body.is_none()) {
            return WHENLOCK_INVALID;
        }
        let arms = std::slice::from_raw_parts(arms, count);
        let choice = Choice::new(count, options.ordered, Runtime::NATIVE, |arm| {
            Some(
                arms[arm]
                    .guard
                    .is_none_or(|guard| guard(if ctx.is_null() { arms[arm].ctx } else { ctx })),
            )
        });
        run(region, &choice, Role::Body, options, || {
            if let Some(chosen) = chosen.as_mut() {
                *chosen = choice.chosen();
            }
            let arm = &arms[choice.chosen()];
            arm.body.inspect(|body| body(arm.ctx));
        })
    }
}
