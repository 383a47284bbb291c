//! A region's 64 bytes, and what can be asked of it without entering.

#![allow(unsafe_code, reason = "a region is reached through pointers, and by many threads")]

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;

use crate::call::{
    Closing, Ended, Error, Flags, Hold, Host, Mode, Native, Occupancy, Role, read_holds,
};
use crate::engines::shared::{Mapping, Shared};
use crate::engines::{Engine, EngineRef, EngineState};
use crate::sys::atomics::const_fn;
use crate::sys::{self, races};
use crate::watch::{Counters, Observed, Settings, SettingsSlot, StoredSettings};

/// The calling thread as the system names it, which is also Python's `threading.get_ident()`.
#[inline]
pub fn this_thread() -> usize {
    sys::thread_handle(sys::thread_id())
}

/// A region. All-zero bytes are a ready one, on the default engine.
#[repr(C)]
pub struct RawRegion {
    pub(super) occupancy: Occupancy,
    engine: EngineState,
    /// Whatever else a region needs, now or in a later release, goes behind this pointer.
    settings: SettingsSlot,
}

// SAFETY: every field is atomic, or belongs to whoever holds the baton or one of the locks. The
// threads that those lists point to borrow the region, so it cannot move while there are any.
unsafe impl Send for RawRegion {}
// SAFETY: as above.
unsafe impl Sync for RawRegion {}

impl RawRegion {
    const_fn! {
        /// An open region that nobody holds.
        pub fn new(engine: Engine) -> Self {
            Self::from_parts(Occupancy::new(matches!(engine, Engine::Rem)), EngineState::new(engine))
        }
    }

    const_fn! {
        /// One whose waiters enter in order of arrival.
        pub fn fair() -> Self {
            Self::from_parts(Occupancy::new(false), EngineState::fair())
        }
    }

    /// One that has always been closed, and so has nobody to wake.
    #[inline]
    pub fn closed() -> Self {
        Self::from_parts(Occupancy::closed(), EngineState::new(Engine::Relay))
    }

    /// A handle on a shared region.
    pub(super) fn over(mapping: Mapping) -> Self {
        Self::from_parts(Occupancy::shared(), EngineState::shared(Shared::over(mapping)))
    }

    const fn from_parts(occupancy: Occupancy, engine: EngineState) -> Self {
        Self { occupancy, engine, settings: SettingsSlot::new() }
    }

    /// The region at `address`, unless that is null or misaligned, plainly not a region, or in use by
    /// a release whose waiters this one cannot read.
    ///
    /// # Safety
    ///
    /// Otherwise `address` points to a region that outlives `'a`.
    #[inline]
    pub unsafe fn from_ptr<'a>(address: *const Self) -> Option<&'a Self> {
        if !address.is_aligned() {
            return None;
        }
        // SAFETY: the caller's promise. Any bytes are valid for the flags.
        let region = unsafe { address.as_ref() };
        region.filter(|Self { occupancy, .. }| {
            occupancy.flags().has_this_layout() || occupancy.claim_for_this_layout()
        })
    }

    #[inline]
    pub(super) fn engine_ref(&self) -> EngineRef<'_> {
        self.engine_for(self.occupancy.flags())
    }

    /// [`engine_ref`](Self::engine_ref), for a caller that has just read this region's flags.
    #[inline]
    pub(super) fn engine_for(&self, flags: Flags) -> EngineRef<'_> {
        // SAFETY: every caller passes this region's flags.
        unsafe { self.engine.get(flags) }
    }

    /// Fails present and future waiters. It does not wait for a running body.
    pub fn close(&self) {
        self.close_as(Closing::AtOnce, &Native);
    }

    /// Closes it to calls that would have to wait for their guards. Like a leaver, it may test the waiters'.
    pub fn close_and_drain(&self, host: &impl Host) {
        self.close_as(Closing::Draining, host);
    }

    fn close_as(&self, how: Closing, host: &impl Host) {
        races::ignore(self);
        races::release(self);
        self.engine_ref().close(&self.occupancy, how, host);
    }

    /// Whether it has been closed, in either way.
    pub fn is_closed(&self) -> bool {
        let closed = self.occupancy.is_closed()
            || self.occupancy.is_draining()
            || self.engine_ref().closed_elsewhere().is_some();
        if closed {
            self.wait_for_closer();
        }
        closed
    }

    /// For a holder whose guard is false: whether to give up. A post may still make it true.
    pub(super) fn is_drained(&self) -> bool {
        self.occupancy.is_draining() && !self.engine_ref().has_posts()
    }

    /// Comes before any answer on which the caller may free the region.
    #[inline(never)]
    pub(super) fn wait_for_closer(&self) {
        self.occupancy.wait_for_closer();
        self.occupancy.note_arrival(true);
    }

    /// A hint that it is being kept for a waiter. Where that takes the baton, it looks like a guard's test.
    pub(super) fn is_kept_for_a_call(&self) -> bool {
        let (engine, role) = (self.engine_ref(), self.occupancy.writer().map(|(_, role)| role));
        engine.is_kept() || !engine.has_line() && role == Some(Role::Proxy)
    }

    /// Does what has to come before a caller hears how its call ended.
    pub(super) fn before_answering(&self, ended: Ended) -> Ended {
        if ended == Error::Closed.into() {
            self.wait_for_closer();
        }
        ended
    }

    /// How the calling thread holds the region, if it does.
    #[inline]
    pub fn my_hold(&self) -> Option<(Mode, Role)> {
        match self.occupancy.writer() {
            Some((thread, role)) => (thread == sys::thread_id()).then_some((Mode::Write, role)),
            None => self.my_share().map(|role| (Mode::Read, role)),
        }
    }

    /// The calling thread's role, if it is one of the region's readers.
    #[inline(always)]
    pub fn my_share(&self) -> Option<Role> {
        (self.engine_ref().readers() > 0).then_some(())?;
        read_holds::role(self.occupancy.address(), self.occupancy.serial())
    }

    /// Whether anybody holds the region.
    pub fn is_held(&self) -> bool {
        !self.engine_ref().is_free()
    }

    /// How many calls stand in line.
    pub fn waiting(&self) -> u32 {
        self.occupancy.in_line()
    }

    /// Whether any call in this process holds the region or waits for it.
    pub fn is_busy(&self) -> bool {
        // A call takes the baton before it stops counting as waiting, and the other way round, so
        // it can slip between two of these looks but not between all three.
        let is_held = || self.engine_ref().is_held_here();
        let busy = is_held() || self.occupancy.is_waited_for() || is_held();
        if !busy {
            self.wait_for_closer();
        }
        busy
    }

    /// "relay", "rem" or "shared".
    pub fn engine_name(&self) -> &'static CStr {
        match self.engine_ref() {
            EngineRef::Relay(_) => c"relay",
            EngineRef::Rem(_) => c"rem",
            EngineRef::Shared(_) => c"shared",
        }
    }

    /// The region's engine. A shared one says [`Engine::Relay`].
    pub fn engine(&self) -> Engine {
        Engine::of(self.occupancy.flags())
    }

    /// Whether it was made by [`fair`](Self::fair).
    pub fn is_fair(&self) -> bool {
        self.engine_ref().is_fair()
    }

    /// Gives the region its settings, unless it has some already.
    pub fn configure(&self, settings: Settings<'_>) -> bool {
        let watch = settings.counters || settings.invariant.is_some();
        races::release(self);
        let stored = self.settings.set(settings);
        if stored && watch {
            self.occupancy.watch();
        }
        stored
    }

    /// The name in its settings. A NUL follows it in memory.
    pub fn name(&self) -> Option<&str> {
        self.settings.get()?.name()
    }

    /// Its counters, if its settings ask for them.
    pub fn counters(&self) -> Option<Counters> {
        Some(self.settings.get()?.counters()?.read())
    }

    pub(super) fn sleeps(&self) -> Option<&AtomicU64> {
        Some(&self.settings.get()?.counters()?.sleeps)
    }

    /// Forgets every other thread, in the child of a fork. If one of them or a task was writing, the
    /// state may be half changed, so the region is closed as [orphaned](Self::is_orphaned).
    ///
    /// # Safety
    ///
    /// `region` is valid, and the calling thread is the only one in the process. No [`TaskWait`](super::TaskWait)
    /// from before the fork is used again.
    pub unsafe fn after_fork(region: *mut Self) {
        // SAFETY: the caller's promise.
        unsafe {
            let hold = (*region).my_hold().filter(|&(_, role)| role != Role::Task);
            // A shared region stays with the parent's holder. Only this handle's records are wrong.
            if let EngineRef::Shared(shared) = (*region).engine_ref() {
                shared.waiters.forget_members();
                return (&raw mut (*region).occupancy).write(Occupancy::shared());
            }
            // A guard that forks would return into a queue that is gone.
            if matches!(hold, Some((_, Role::Proxy))) {
                return;
            }
            (&raw mut (*region).occupancy).write((*region).occupancy.after_fork());
            let engine = (*region).engine_ref().after_fork();
            engine.into_iter().for_each(|engine| (&raw mut (*region).engine).write(engine));
            let take = |(mode, _)| (*region).engine_ref().try_take(mode, &(*region).occupancy);
            hold.and_then(take).into_iter().for_each(Hold::end);
        }
    }

    /// Whether [`after_fork`](Self::after_fork) closed the region.
    pub fn is_orphaned(&self) -> bool {
        self.occupancy.flags().is_orphaned()
    }
}

impl Observed for RawRegion {
    fn occupancy(&self) -> &Occupancy {
        &self.occupancy
    }

    fn settings(&self) -> Option<&StoredSettings> {
        self.settings.get()
    }

    fn exits(&self) -> u32 {
        self.engine_ref().exits()
    }

    fn is_damaged(&self) -> bool {
        self.engine_ref().is_damaged()
    }
}

impl Drop for RawRegion {
    fn drop(&mut self) {
        // SAFETY: as in `engine_for`, and this is its last use.
        unsafe { self.engine.drop(self.occupancy.flags()) }
    }
}
