//! Making, closing and destroying a region.

use whenlock::Engine;
use whenlock::raw::{Native, RawRegion};

use crate::status::whenlock_status::{WHENLOCK_BUSY, WHENLOCK_INVALID, WHENLOCK_UNSUPPORTED};
use crate::status::{status_of, whenlock_status};

/// For whenlock_init: use Martin Rem's algorithm (EWD 629). Every guard and body runs on its own
/// thread, and waiters test before any newcomer, but every exit wakes every waiter twice.
pub const WHENLOCK_REM: u32 = 1;

/// For whenlock_init: waiters whose guards are true enter strictly in order of arrival, and a newcomer
/// goes behind them. So if a body makes a waiter's guard true, the next body is that waiter's or an older
/// one's. That costs speed, and nobody starves on an ordinary region either.
///
/// An event loop's waiter that is not tried within a second loses its turn. A blocking call on a thread
/// that may have to try that waiter goes ahead of it.
pub const WHENLOCK_FAIR: u32 = 256;

/// A region. Embed it by value, beside the state it protects. Its contents are private.
#[repr(C, align(8))]
pub struct whenlock_t {
    opaque: [u64; 8],
}

const _: () = assert!(
    size_of::<RawRegion>() <= size_of::<whenlock_t>()
        && align_of::<RawRegion>() <= align_of::<whenlock_t>()
);

#[inline]
pub(crate) unsafe fn open<'a>(region: *const whenlock_t) -> Result<&'a RawRegion, whenlock_status> {
    // SAFETY: the header asks for a valid region.
    unsafe { RawRegion::from_ptr(region.cast()) }.ok_or(WHENLOCK_INVALID)
}

/// Puts the region that `make` gives at `region`, if that is a place for one.
pub(crate) unsafe fn place(
    region: *mut whenlock_t,
    make: impl FnOnce() -> Result<RawRegion, whenlock_status>,
) -> Result<(), whenlock_status> {
    if region.is_null() || !region.is_aligned() {
        return Err(WHENLOCK_INVALID);
    }
    // SAFETY: the pointer is valid, and the region fits.
    make().map(|made| unsafe { region.cast::<RawRegion>().write(made) })
}

/// Makes `region` ready. `flags` is 0, WHENLOCK_REM or WHENLOCK_FAIR. Those two together give
/// WHENLOCK_UNSUPPORTED. Nobody may be using the region.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_init(region: *mut whenlock_t, flags: u32) -> whenlock_status {
    let make = || match flags {
        0 => Ok(RawRegion::new(Engine::Relay)),
        WHENLOCK_REM => Ok(RawRegion::new(Engine::Rem)),
        WHENLOCK_FAIR => Ok(RawRegion::fair()),
        both if both == WHENLOCK_REM | WHENLOCK_FAIR => Err(WHENLOCK_UNSUPPORTED),
        _ => Err(WHENLOCK_INVALID),
    };
    // SAFETY: the header's contract.
    status_of(|| unsafe { place(region, make) })
}

/// Fails present and future waiters with WHENLOCK_CLOSED, for good. A running body finishes, and
/// this does not wait for it. Closing twice, or from inside, is fine.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_close(region: *mut whenlock_t) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe { open(region) }.map(RawRegion::close))
}

/// Closes the region so that what is in it can still be taken. From now on a call whose guard is true
/// enters, and one that would have to wait for its guard fails with WHENLOCK_CLOSED. A later
/// whenlock_close fails them all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_close_and_drain(region: *mut whenlock_t) -> whenlock_status {
    // SAFETY: the header's contract.
    status_of(|| unsafe { open(region) }.map(|region| region.close_and_drain(&Native)))
}

/// Ends a region's life. If it is held or waited for, this returns WHENLOCK_BUSY and leaves it
/// usable. After WHENLOCK_OK its memory may be freed, provided that no new call is on its way, and
/// until then it acts as a closed region.
///
/// Only a configured region and a shared one's handle have anything to free. Others may skip this.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn whenlock_destroy(region: *mut whenlock_t) -> whenlock_status {
    // SAFETY: the header's contract, and nobody is using the region.
    status_of(|| unsafe {
        if open(region)?.is_busy() {
            return Err(WHENLOCK_BUSY);
        }
        drop(region.cast::<RawRegion>().replace(RawRegion::closed()));
        Ok(())
    })
}
