//! Calls on several regions.

use std::ffi::c_void;

use whenlock::raw::{
    self, Deadline, MOST_REGIONS, Mode, Native, RawOptions, RawRegion, Role, Timeout, enter_all,
    this_thread,
};

use crate::callbacks::{Arm, Condition, Guard, whenlock_body_fn, whenlock_guard_fn};
use crate::entry::whenlock_leave;
use crate::lifecycle::{open, whenlock_t};
use crate::options::{self, whenlock_options};
use crate::status::whenlock_status::{
    WHENLOCK_INVALID, WHENLOCK_INVARIANT, WHENLOCK_NOT_HELD, WHENLOCK_OK,
};
use crate::status::{status_of, whenlock_status};

/// How many regions, or arms, one call can name.
pub const WHENLOCK_MOST_REGIONS: usize = 1024;

const _: () = assert!(WHENLOCK_MOST_REGIONS == MOST_REGIONS);

#[inline]
unsafe fn array<'a, T>(first: *const T, count: usize) -> Result<&'a [T], whenlock_status> {
    if first.is_null() || !first.is_aligned() || !(1..=MOST_REGIONS).contains(&count) {
        return Err(WHENLOCK_INVALID);
    }
    // SAFETY: the header asks for a valid array.
    Ok(unsafe { std::slice::from_raw_parts(first, count) })
}

#[inline]
unsafe fn open_all<'a>(
    regions: *const *mut whenlock_t,
    count: usize,
) -> Result<&'a [&'a RawRegion], whenlock_status> {
    // SAFETY: the header's contract. Pointers that open are references.
    unsafe {
        array(regions, count)?.iter().try_for_each(|&region| open(region).map(drop))?;
        array(regions.cast(), count)
    }
}

#[inline]
unsafe fn enter<'a>(
    regions: *const *mut whenlock_t,
    count: usize,
    guard: Guard,
    options: *const whenlock_options,
    role: Role,
) -> Result<&'a [&'a RawRegion], whenlock_status> {
    // SAFETY: the header's contract. C callbacks cannot fail, so success is `Inside`.
    unsafe {
        let regions = open_all(regions, count)?;
        let (condition, options) = options::parse(options, guard, regions[0])?;
        _ = enter_all(regions, &condition, role, options, &Native)?;
        Ok(regions)
    }
}

/// Waits until `guard(ctx)` is true of all `count` regions, runs `body(ctx)` inside them all, and
/// leaves. The guard and the body both run on the calling thread. `options` may be NULL.
///
/// While it waits for its guard it holds none of the regions. Calls may name them in any order, and
/// never deadlock with each other or with single entries. The array must not change during the call.
///
/// With nothing held, it returns WHENLOCK_CLOSED if any region is closed, WHENLOCK_DEADLOCK if this
/// thread is inside one, WHENLOCK_UNSUPPORTED for a shared region or WHENLOCK_READ, and
/// WHENLOCK_INVALID for no regions, more than WHENLOCK_MOST_REGIONS, or the same one twice.
/// cbindgen:prefix=WHENLOCK_MUST_USE
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_when_all(
    regions: *const *mut whenlock_t,
    count: usize,
    guard: whenlock_guard_fn,
    body: whenlock_body_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract, and this thread holds each region until it leaves it.
    status_of(|| unsafe {
        let body = body.ok_or(WHENLOCK_INVALID)?;
        let regions = enter(regions, count, Guard { guard, ctx }, options, Role::Body)?;
        body(ctx);
        let broken = regions.iter().filter(|region| !region.leave(Mode::Write, &Native));
        if broken.count() == 0 { Ok(()) } else { Err(WHENLOCK_INVARIANT) }
    })
}

/// Like whenlock_when_all, but it returns inside the regions. After WHENLOCK_OK, the same thread must
/// call whenlock_leave_all, or whenlock_leave for each.
/// cbindgen:prefix=WHENLOCK_MUST_USE
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_enter_all(
    regions: *const *mut whenlock_t,
    count: usize,
    guard: whenlock_guard_fn,
    ctx: *mut c_void,
    options: *const whenlock_options,
) -> whenlock_status {
    let guard = Guard { guard, ctx };
    // SAFETY: the header's contract.
    status_of(|| unsafe { enter(regions, count, guard, options, Role::Entered).map(drop) })
}

/// Leaves each of the regions. Unless this thread has entered them all, it leaves none, and returns
/// WHENLOCK_NOT_HELD.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_leave_all(
    regions: *const *mut whenlock_t,
    count: usize,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let is_entered = |region: &&RawRegion| region.writer_thread() == Some(this_thread());
        if !open_all(regions, count)?.iter().all(is_entered) {
            return Err(WHENLOCK_NOT_HELD);
        }
        let left = array(regions, count)?.iter().map(|&region| whenlock_leave(region));
        left.filter(|&status| status != WHENLOCK_OK).reduce(|first, _| first).map_or(Ok(()), Err)
    })
}

/// One alternative of whenlock_choose_among.
#[repr(C)]
pub struct whenlock_region_arm {
    /// Several arms may have the same one.
    pub region: *mut whenlock_t,
    /// NULL is always true.
    pub guard: whenlock_guard_fn,
    /// It runs on the calling thread.
    pub body: whenlock_body_fn,
    /// The argument of both.
    pub ctx: *mut c_void,
    /// NULL, or options that give the arm a key, a field, a `guard_ctx`, WHENLOCK_SAME_GUARD or
    /// WHENLOCK_ONLY_IF. Time limits, tokens and other flags belong to the whole call.
    pub options: *const whenlock_options,
}

impl whenlock_region_arm {
    #[inline]
    unsafe fn parse<'a>(&self) -> Result<(&'a RawRegion, Arm), whenlock_status> {
        // SAFETY: the header's contract.
        let region = unsafe { open(self.region) }?;
        let guard = Guard { guard: self.guard, ctx: self.ctx };
        // SAFETY: the header's contract.
        match unsafe { options::parse(self.options, guard, region) }? {
            (
                condition,
                RawOptions {
                    timeout: Timeout::NEVER,
                    deadline: Deadline::NEVER,
                    token: None,
                    mode: Mode::Write,
                    only_if,
                    ordered: false,
                    nested: false,
                    ..
                },
            ) if self.body.is_some() => Ok((region, Arm { condition, only_if })),
            _ => Err(WHENLOCK_INVALID),
        }
    }
}

/// Waits until the guard of one of `count` arms is true in that arm's region, and runs exactly that
/// arm's body, holding only that region. It first stores the arm's index in `*chosen`, unless that is
/// NULL. Where several arms are ready, none is starved, unless the call has WHENLOCK_ORDERED. `options`
/// may be NULL, and must have no key, field or `guard_ctx`. The arms must not change until a body
/// starts.
///
/// A closed region's arm drops out, and the call returns WHENLOCK_CLOSED once all have. So does an arm
/// with WHENLOCK_ONLY_IF whose guard is false, and the status is then WHENLOCK_GUARD_FALSE. Otherwise it
/// fails as whenlock_when_all does.
/// cbindgen:prefix=WHENLOCK_MUST_USE
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_choose_among(
    arms: *const whenlock_region_arm,
    count: usize,
    chosen: *mut usize,
    options: *const whenlock_options,
) -> whenlock_status {
    // SAFETY: the header's contract. C callbacks cannot fail, so success is `Inside`.
    status_of(|| unsafe {
        let arms = array(arms, count)?;
        arms.iter().try_for_each(|arm| arm.parse().map(drop))?;
        // The arms do not change during the call, so each parses as it just did.
        let arm = |index: usize| arms[index].parse().unwrap_unchecked();
        let options = match options::parse(options, Guard::NONE, arm(0).0)? {
            (Condition::Guard(_), options) => options,
            _ => return Err(WHENLOCK_INVALID),
        };
        let (index, _) = raw::choose(count, arm, Role::Body, options, &Native)?;
        let (region, whenlock_region_arm { body, ctx, .. }) = (arm(index).0, &arms[index]);
        if let Some(chosen) = chosen.as_mut() {
            *chosen = index;
        }
        body.inspect(|body| body(*ctx));
        if region.leave(Mode::Write, &Native) { Ok(()) } else { Err(WHENLOCK_INVARIANT) }
    })
}
