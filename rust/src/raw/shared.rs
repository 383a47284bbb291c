//! Handles on regions that are shared between processes.

#![allow(unsafe_code, reason = "the caller's own memory")]

use std::ptr::NonNull;

use super::region::RawRegion;
use super::slow_entry::Tried;
use crate::call::{Ended, Erased, Error, Host, RawOptions, Role};
use crate::engines::EngineRef;
use crate::engines::shared::{self, Mapping, Refusal};
use crate::wait::Timeout;

impl RawRegion {
    /// A handle on the region in `size` bytes of `memory`. If `create`, zero bytes become one.
    ///
    /// # Safety
    ///
    /// The memory stays readable and writable for as long as the handle is used.
    pub unsafe fn attach(memory: *mut u8, size: usize, create: bool) -> Result<Self, Refusal> {
        // SAFETY: the caller's promise.
        unsafe { Mapping::borrow(memory, size, create) }.map(Self::over)
    }

    /// A handle on the region of that name, whose state has `size` bytes if that is given. If
    /// `create`, a missing one is made. Also says whether it was.
    pub fn open(name: &[u8], size: Option<usize>, create: bool) -> Result<(Self, bool), Refusal> {
        shared::open(name, size, create).map(|(mapping, created)| (Self::over(mapping), created))
    }

    /// Removes a region's name. Its handles go on working.
    pub fn unlink(name: &[u8]) -> Result<(), Refusal> {
        shared::unlink(name)
    }

    /// The state, if this is a handle on a shared region.
    pub fn shared_state(&self) -> Option<NonNull<[u8]>> {
        match self.engine_ref() {
            EngineRef::Shared(shared) => Some(shared.state()),
            _ => None,
        }
    }

    /// The integer at `offset` in that state, if it is aligned and wholly within it.
    pub fn shared_field(&self, offset: usize) -> Option<NonNull<i64>> {
        let EngineRef::Shared(shared) = self.engine_ref() else { return None };
        shared.field(offset)
    }

    /// If a process died inside, runs `repair` alone in the region, and marks the state sound if it
    /// returns `true`. Returns what it returned, or `None` if there was nothing to repair. It works
    /// from outside, and from inside after a wait that ended with [`Error::OwnerDied`].
    ///
    /// `repair` must not unwind, even when it is dropped. If the host ends the wait, the result is [`Error::Cancelled`].
    pub fn repair(
        &self,
        timeout: Timeout,
        host: &impl Host,
        repair: impl FnOnce() -> bool,
    ) -> Result<Option<bool>, Error> {
        let EngineRef::Shared(shared) = self.engine_ref() else { return Ok(None) };
        let attempt = || {
            let repaired = shared.is_damaged().then(repair);
            if repaired == Some(true) {
                shared.mark_sound();
            }
            repaired
        };
        if let Some((mode, role)) = self.my_hold().filter(|&(_, role)| role != Role::Proxy) {
            self.occupancy.set_role(mode, Role::Proxy);
            let repaired = attempt();
            self.occupancy.set_role(mode, role);
            return Ok(repaired);
        }
        let options = RawOptions { repairs: true, ..RawOptions::within(timeout) };
        match self.enter_slowly(Erased::UNGUARDED, Tried::Nothing, &options, host) {
            Ok(hold) => {
                let repaired = attempt();
                self.end_body(hold, host);
                Ok(repaired)
            }
            Err(Ended::Error(error)) => Err(error),
            Err(_) => Err(Error::Cancelled),
        }
    }
}
