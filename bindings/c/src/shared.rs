//! Regions shared between processes.

use std::ffi::{CStr, c_char, c_void};

use whenlock::raw::{self, Native, RawRegion, Refusal, Timeout};

use crate::callbacks::whenlock_guard_fn;
use crate::lifecycle::{WHENLOCK_FAIR, open, place, whenlock_t};
use crate::status::whenlock_status::{
    WHENLOCK_INCOMPATIBLE, WHENLOCK_INVALID, WHENLOCK_OWNER_DIED, WHENLOCK_SYSTEM,
    WHENLOCK_UNSUPPORTED,
};
use crate::status::{status_of, whenlock_status};

/// For whenlock_shared_open and whenlock_shared_attach: make the region if there is none.
pub const WHENLOCK_CREATE: u32 = 8;

/// How many bytes of attached memory come before the state.
pub const WHENLOCK_SHARED_HEADER_SIZE: usize = 128;

const _: () = assert!(WHENLOCK_SHARED_HEADER_SIZE == raw::HEADER_SIZE);

impl From<Refusal> for whenlock_status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid => WHENLOCK_INVALID,
            Refusal::Unsupported | Refusal::OtherNamespace => WHENLOCK_UNSUPPORTED,
            Refusal::System(_errno) => {
                #[cfg(target_os = "linux")]
                // SAFETY: `errno` is this thread's own.
                unsafe {
                    *libc::__errno_location() = _errno
                };
                WHENLOCK_SYSTEM
            }
            _ => WHENLOCK_INCOMPATIBLE,
        }
    }
}

fn creates(flags: u32) -> Result<bool, whenlock_status> {
    match flags & !WHENLOCK_CREATE {
        0 => Ok(flags != 0),
        WHENLOCK_FAIR => Err(WHENLOCK_UNSUPPORTED),
        _ => Err(WHENLOCK_INVALID),
    }
}

unsafe fn bytes_of<'a>(name: *const c_char) -> Result<&'a [u8], whenlock_status> {
    // SAFETY: the header asks for a valid string.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes()).ok_or(WHENLOCK_INVALID)
}

/// Makes `region` this process's handle on the shared region called `name`. It needs Linux with glibc.
///
/// The handle takes every call that a region does, except read mode. Guards and bodies run on the
/// calling thread. Any process may be killed at any moment: if that was inside a body, every way in
/// returns WHENLOCK_OWNER_DIED until whenlock_shared_repair has succeeded. whenlock_destroy unmaps
/// the region from this process.
///
/// `*size` is the size of the state, or 0 to accept any, and is set to the real size. `*state` is set
/// to the state's address. With WHENLOCK_CREATE in `flags`, a missing region is made with `*size`
/// zero bytes that only this user can open, and racing creators get one region. It lasts until
/// whenlock_shared_unlink. A name is one for shm_open, with or without its leading slash.
///
/// While processes of one PID namespace have a region open, those of another get WHENLOCK_UNSUPPORTED.
/// So does WHENLOCK_FAIR in `flags`, since a shared region cannot keep a strict order.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_shared_open(
    region: *mut whenlock_t,
    name: *const c_char,
    flags: u32,
    state: *mut *mut c_void,
    size: *mut usize,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let (state, size) = state.as_mut().zip(size.as_mut()).ok_or(WHENLOCK_INVALID)?;
        place(region, || {
            let (handle, _) =
                RawRegion::open(bytes_of(name)?, (*size > 0).then_some(*size), creates(flags)?)?;
            let bytes = handle.shared_state().ok_or(WHENLOCK_INVALID)?;
            (*state, *size) = (bytes.as_ptr().cast(), bytes.len());
            Ok(handle)
        })
    })
}

/// Like whenlock_shared_open, on `size` bytes of 8-byte-aligned `memory` that the caller has mapped,
/// at any address in each process. `region` itself stays in the process's own memory.
///
/// The state starts after WHENLOCK_SHARED_HEADER_SIZE bytes. With WHENLOCK_CREATE, those become a
/// region if they are zero. Destroy the handle before you unmap the memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_shared_attach(
    region: *mut whenlock_t,
    memory: *mut c_void,
    size: usize,
    flags: u32,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        place(region, || Ok(RawRegion::attach(memory.cast(), size, creates(flags)?)?))
    })
}

/// If a process died inside, runs `repair(ctx)` alone in the region. If that returns true, the state
/// is sound again. If not, this returns WHENLOCK_OWNER_DIED. When there is nothing to repair, perhaps
/// because another process was first, it returns WHENLOCK_OK without calling `repair`.
///
/// It works from outside, and from inside after whenlock_await returned WHENLOCK_OWNER_DIED.
/// cbindgen:prefix=WHENLOCK_MUST_USE_IF_ASKED
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_shared_repair(
    region: *mut whenlock_t,
    repair: whenlock_guard_fn,
    ctx: *mut c_void,
    timeout_ns: u64,
) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe {
        let repair = repair.ok_or(WHENLOCK_INVALID)?;
        match open(region)?.repair(Timeout::from_nanos(timeout_ns), &Native, || repair(ctx))? {
            Some(false) => Err(WHENLOCK_OWNER_DIED),
            _ => Ok(()),
        }
    })
}

/// Removes a shared region's name. Its handles go on working, and the last one frees the memory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_shared_unlink(name: *const c_char) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| Ok(RawRegion::unlink(unsafe { bytes_of(name) }?)?))
}
