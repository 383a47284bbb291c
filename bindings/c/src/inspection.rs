//! Looking into a region, and giving it a name, an invariant and counters.

use std::ffi::{CStr, c_char, c_void};
use std::mem::offset_of;

use whenlock::raw::{ByAddress, Invariant, Mode, Runtime, Settings};

use crate::callbacks::whenlock_guard_fn;
use crate::lifecycle::{open, whenlock_t};
use crate::sized::{self, Growable};
use crate::status::whenlock_status::{WHENLOCK_BUSY, WHENLOCK_INVALID};
use crate::status::{status_of, whenlock_status};

/// For whenlock_config: keep the counters in whenlock_info.
pub const WHENLOCK_COUNTERS: u32 = 16;

/// A region's optional settings. Start from WHENLOCK_CONFIG_INIT, and set what you need.
#[repr(C)]
pub struct whenlock_config {
    /// sizeof(whenlock_config). It lets later releases add fields.
    pub size: usize,
    /// For dumps, and for the reports of WHENLOCK_CHECK=1. It is copied.
    pub name: *const c_char,
    /// Called inside the region whenever a writer's body ends or awaits, under the rules for a guard.
    /// If it is false, the call that supplied the body returns WHENLOCK_INVARIANT.
    pub invariant: whenlock_guard_fn,
    /// The invariant's argument.
    pub invariant_ctx: *mut c_void,
    /// 0 or WHENLOCK_COUNTERS.
    pub flags: u64,
}

// SAFETY: its fields are numbers and pointers.
unsafe impl Growable for whenlock_config {
    const FIRST_SIZE: usize = offset_of!(Self, flags) + size_of::<u64>();
}

/// What whenlock_inspect saw. Start from WHENLOCK_INFO_INIT.
#[repr(C)]
pub struct whenlock_info {
    /// sizeof(whenlock_info). It lets later releases add fields.
    pub size: usize,
    /// "relay", "rem" or "shared". The string is static.
    pub engine: *const c_char,
    /// How many calls of this process stand in line.
    pub waiting: u32,
    /// Somebody is inside.
    pub held: bool,
    /// The calling thread is inside. Other threads cannot change this, or the next.
    pub held_by_me: bool,
    /// The calling thread is inside in read mode.
    pub read_by_me: bool,
    /// whenlock_close has been called.
    pub closed: bool,
    /// With WHENLOCK_COUNTERS: bodies started.
    pub entries: u64,
    /// With WHENLOCK_COUNTERS: times that a call stood in line, to sleep until it is woken.
    pub sleeps: u64,
    /// With WHENLOCK_COUNTERS: evaluations of guards and keys.
    pub guard_calls: u64,
    /// The configured name, or NULL. It lasts until whenlock_destroy.
    pub name: *const c_char,
}

// SAFETY: its fields are numbers and pointers, but for flags that are never read here.
unsafe impl Growable for whenlock_info {
    const FIRST_SIZE: usize = offset_of!(Self, name) + size_of::<usize>();
}

/// Gives a region its settings, at any time. Calls that are already waiting are neither checked nor
/// counted. A second call returns WHENLOCK_BUSY. This allocates, so the region then needs
/// whenlock_destroy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_configure(
    region: *mut whenlock_t,
    config: *const whenlock_config,
) -> whenlock_status {
    type Test = unsafe extern "C" fn(*mut c_void) -> bool;

    unsafe extern "C" fn holds(test: usize, ctx: usize, _: *const c_void) -> bool {
        // SAFETY: these are the function and the context from below.
        unsafe { std::mem::transmute::<usize, Test>(test)(ctx as *mut c_void) }
    }

    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let (region, config) = (open(region)?, sized::read(config)?);
        if config.flags & !u64::from(WHENLOCK_COUNTERS) != 0 {
            return Err(WHENLOCK_INVALID);
        }
        let name = (!config.name.is_null()).then(|| CStr::from_ptr(config.name).to_string_lossy());
        let invariant = config.invariant.map(|test| Invariant {
            holds,
            release: None,
            context: [test as usize, config.invariant_ctx as usize],
            runtime: Runtime::NATIVE,
        });
        let settings = Settings { name: name.as_deref(), invariant, counters: config.flags != 0 };
        if region.configure(settings) { Ok(()) } else { Err(WHENLOCK_BUSY) }
    })
}

/// Fills `info` without entering the region. It may be out of date by the time you read it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_inspect(
    region: *const whenlock_t,
    info: *mut whenlock_info,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let region = open(region)?;
        let (hold, counters) = (region.my_hold(), region.counters().unwrap_or_default());
        sized::write(info, |size| whenlock_info {
            size,
            engine: region.engine_name().as_ptr(),
            waiting: region.waiting(),
            held: region.is_held(),
            held_by_me: hold.is_some(),
            read_by_me: matches!(hold, Some((Mode::Read, _))),
            closed: region.is_closed(),
            entries: counters.entries,
            sleeps: counters.sleeps,
            guard_calls: counters.guard_calls,
            name: region.name().map_or(std::ptr::null(), |name| name.as_ptr().cast()),
        })
    })
}

/// Describes the region's kind, its holder, and each waiter with how long it has waited, without
/// entering the region. The text is for people, and may change between releases.
///
/// Like snprintf, it writes at most `size` bytes with the final NUL. It stores the length of the
/// whole text in `*length`, unless that is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_dump(
    region: *const whenlock_t,
    buffer: *mut c_char,
    size: usize,
    length: *mut usize,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let text = open(region)?.dump(&ByAddress);
        if let Some(room) = size.checked_sub(1) {
            let (buffer, kept) =
                (std::ptr::NonNull::new(buffer).ok_or(WHENLOCK_INVALID)?, room.min(text.len()));
            buffer.as_ptr().copy_from_nonoverlapping(text.as_ptr().cast(), kept);
            buffer.add(kept).write(0);
        }
        if let Some(length) = length.as_mut() {
            *length = text.len();
        }
        Ok(())
    })
}
