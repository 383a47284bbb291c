//! The choice between the engines: `relay`, `rem`, and that of shared regions.

#![allow(unsafe_code, reason = "the engines share one union")]

use std::mem::ManuallyDrop;

use super::relay::Relay;
use super::rem::Rem;
use super::shared::Shared;
use crate::call::{
    BusyHistory, Call, Closing, Ended, Error, Executor, Flags, Hold, Host, Mode, Occupancy, Posted,
    Start, WaiterInfo,
};
use crate::sys;
use crate::sys::atomics::const_fn;

/// The algorithm behind a region. Both keep the same contract.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// The leaver tests the waiters' guards, and wakes only one that can go.
    #[default]
    Relay,
    /// Martin Rem's algorithm (EWD 629). Every guard and body runs on its own thread, and waiters
    /// test before any newcomer, but every exit wakes every waiter twice. It has no read mode, and
    /// no async waits.
    Rem,
}

impl Engine {
    /// The engine of the region with these flags. A shared one says [`Engine::Relay`].
    #[inline]
    pub(crate) fn of(flags: Flags) -> Self {
        if flags.is_rem() { Self::Rem } else { Self::Relay }
    }
}

/// An engine's state. All-zero bytes are an idle `Relay`.
#[repr(C)]
pub(crate) union EngineState {
    relay: ManuallyDrop<Relay>,
    rem: ManuallyDrop<Rem>,
    shared: ManuallyDrop<Shared>,
}

impl EngineState {
    const_fn! {
        pub(crate) fn new(engine: Engine) -> Self {
            match engine {
                Engine::Relay => Self { relay: ManuallyDrop::new(Relay::new(false)) },
                Engine::Rem => Self { rem: ManuallyDrop::new(Rem::new()) },
            }
        }
    }

    const_fn! {
        pub(crate) fn fair() -> Self {
            Self { relay: ManuallyDrop::new(Relay::new(true)) }
        }
    }

    pub(crate) fn shared(shared: Shared) -> Self {
        Self { shared: ManuallyDrop::new(shared) }
    }

    /// # Safety
    ///
    /// `flags` are of this state's region.
    #[inline]
    pub(crate) unsafe fn get(&self, flags: Flags) -> EngineRef<'_> {
        // SAFETY: the flags have always named what the state was made for.
        unsafe {
            match Engine::of(flags) {
                _ if flags.is_shared() => EngineRef::Shared(&self.shared),
                Engine::Relay => EngineRef::Relay(&self.relay),
                Engine::Rem => {
                    sys::seldom();
                    EngineRef::Rem(&self.rem)
                }
            }
        }
    }

    /// Unmaps a shared region. Under loom, it also checks the engines for accesses that come late.
    ///
    /// # Safety
    ///
    /// As for `get`, and the state is not used again.
    pub(crate) unsafe fn drop(&mut self, flags: Flags) {
        // SAFETY: as in `get`.
        unsafe {
            match Engine::of(flags) {
                _ if flags.is_shared() => ManuallyDrop::drop(&mut self.shared),
                Engine::Relay => ManuallyDrop::drop(&mut self.relay),
                Engine::Rem => ManuallyDrop::drop(&mut self.rem),
            }
        }
    }
}

/// A region's engine. Only `Relay` is ever asked for [`Mode::Read`].
#[derive(Clone, Copy)]
pub(crate) enum EngineRef<'a> {
    Relay(&'a Relay),
    Rem(&'a Rem),
    Shared(&'a Shared),
}

impl<'a> EngineRef<'a> {
    /// Takes the region if that needs no waiting.
    #[inline(always)]
    pub(crate) fn try_take(self, mode: Mode, occupancy: &Occupancy) -> Option<Hold<'_>> {
        match (self, mode) {
            (Self::Relay(relay), Mode::Write) => relay.try_take(occupancy),
            (Self::Relay(relay), Mode::Read) => relay.try_share(occupancy),
            (Self::Rem(rem), _) => rem.try_take(occupancy),
            // Its `wait` has to see every body start.
            (Self::Shared(_), _) => None,
        }
    }

    /// Whether a task may try to take it, without a look at the line. `code` is that of its request.
    #[inline]
    pub(crate) fn admits_task(self, executor: Executor, code: impl FnOnce() -> usize) -> bool {
        matches!(self, Self::Relay(relay) if !relay.has_turn_for(executor, code))
    }

    /// Whether it has read mode, and places for tasks. Its leavers then test the waiters' guards.
    #[inline]
    pub(crate) fn has_line(self) -> bool {
        matches!(self, Self::Relay(_))
    }

    pub(crate) fn is_fair(self) -> bool {
        matches!(self, Self::Relay(relay) if relay.is_fair())
    }

    /// Whether it is kept for a waiter.
    pub(crate) fn is_kept(self) -> bool {
        matches!(self, Self::Relay(relay) if relay.is_kept())
    }

    pub(crate) fn has_posts(self) -> bool {
        matches!(self, Self::Relay(relay) if relay.has_posts())
    }

    pub(crate) fn busy_history(self) -> Option<&'a BusyHistory> {
        match self {
            Self::Relay(relay) => Some(&relay.busy_history),
            Self::Rem(rem) => Some(rem.waiters.busy_history()),
            Self::Shared(_) => None,
        }
    }

    /// What is left of it in the child of a fork, unless it is shared with the parent.
    pub(crate) fn after_fork(self) -> Option<EngineState> {
        match self {
            Self::Relay(relay) => {
                Some(EngineState { relay: ManuallyDrop::new(relay.after_fork()) })
            }
            Self::Rem(_) => Some(EngineState::new(Engine::Rem)),
            Self::Shared(_) => None,
        }
    }

    /// The engine, if a thread is to spin on it before it makes a wait. The others spin as they wait.
    #[inline]
    pub(crate) fn to_spin_on(self, host: &impl Host) -> Option<&'a Relay> {
        if let Self::Relay(relay) = self { relay.may_spin(host).then_some(relay) } else { None }
    }

    /// Blocks until the call is inside with its guard true, or until its deadline.
    pub(super) fn wait<'r>(
        self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        match self {
            Self::Relay(_) => unreachable!("its waiters have a place in line"),
            Self::Rem(rem) => rem.wait(call, start),
            Self::Shared(shared) => shared.wait(call, start),
        }
    }

    /// Gives up a region that this thread occupies. `changed` says that a writer's body has run.
    #[inline(always)]
    pub(crate) fn leave(self, hold: Hold<'_>, changed: bool, host: &impl Host) {
        match self {
            Self::Relay(relay) => relay.leave(hold, changed, host),
            Self::Rem(rem) => rem.leave(hold, changed),
            Self::Shared(shared) => shared.leave(hold, changed),
        }
    }

    pub(crate) fn post(
        self,
        post: Posted,
        occupancy: &Occupancy,
        host: &impl Host,
    ) -> Result<(), Error> {
        let Self::Relay(relay) = self else { return Err(Error::Unsupported) };
        relay.post(post, occupancy, host);
        Ok(())
    }

    /// Makes every waiter notice that the region is closed, and closes it.
    pub(crate) fn close(self, occupancy: &Occupancy, how: Closing, host: &impl Host) {
        match self {
            Self::Relay(relay) => relay.close(occupancy, how, host),
            Self::Rem(rem) => occupancy.close(how, || rem.dismiss_waiters()).unwrap_or_default(),
            Self::Shared(shared) => occupancy.close(how, || shared.close(how)).unwrap_or_default(),
        }
    }

    /// Whether the holder has the state as a dead process left it.
    pub(crate) fn is_damaged(self) -> bool {
        matches!(self, Self::Shared(shared) if shared.is_damaged())
    }

    /// How another process has closed the region, if one has.
    pub(crate) fn closed_elsewhere(self) -> Option<Closing> {
        if let Self::Shared(shared) = self { shared.closing() } else { None }
    }

    /// Whether a thread of this process holds the region.
    pub(crate) fn is_held_here(self) -> bool {
        match self {
            Self::Shared(shared) => shared.is_held_here(),
            _ => !self.is_free(),
        }
    }

    /// Whether nobody holds the region.
    pub(crate) fn is_free(self) -> bool {
        match self {
            Self::Relay(relay) => relay.is_free(),
            Self::Rem(rem) => rem.is_free(),
            Self::Shared(shared) => shared.is_free(),
        }
    }

    #[inline]
    pub(crate) fn readers(self) -> u32 {
        match self {
            Self::Relay(relay) => relay.readers(),
            _ => 0,
        }
    }

    /// How many writers' bodies have ended. It wraps around, and it is exact for a thread that is inside.
    pub(crate) fn exits(self) -> u32 {
        match self {
            Self::Relay(relay) => relay.exits(),
            Self::Rem(rem) => rem.exits(),
            Self::Shared(shared) => shared.exits(),
        }
    }

    /// Visits the waiters, none of which can return meanwhile.
    pub(crate) fn for_each_waiter(self, visit: impl FnMut(&WaiterInfo)) {
        match self {
            Self::Relay(relay) => relay.for_each_waiter(visit),
            Self::Rem(rem) => rem.waiters.for_each(visit),
            Self::Shared(shared) => shared.waiters.for_each(visit),
        }
    }
}
