//! A region with no state attached: what [`Region`](crate::Region) and the C and Python bindings
//! are built on. It is not part of the crate's public API, and any release may change it.

mod choice;
mod dump;
mod entry;
mod movable;
mod shared;
mod task;
pub(crate) mod token;

use std::ffi::CStr;

pub use self::choice::Choice;
pub use self::dump::{Describe, Plainly};
pub use self::movable::MovableHold;
pub use self::task::TaskEntry;
pub use self::token::RawToken;
pub use crate::call::{Outcome, Terms, Visitor};
use crate::engine::{Engine, Machine, Storage};
pub use crate::host::{Host, Native, Runtime};
use crate::occupancy::{Door, Occupancy};
pub use crate::occupancy::{Mode, Role};
pub use crate::request::{Goal, Identity, Predicate, Relation, Request};
pub use crate::shared::{HEADER_SIZE, Refusal};
use crate::sync::const_fn;
pub use crate::time::{Deadline, Timeout};
use crate::watch::{Attachment, Counters, tsan};
pub use crate::watch::{Invariant, Settings};
use crate::{shares, sys};

/// What a loom test controls of the modelled system.
#[cfg(loom)]
pub mod model {
    pub use crate::sys::model::{boot, expire};
}

/// The calling thread as the system names it, which is also Python's `threading.get_ident()`.
#[inline]
pub fn this_thread() -> usize {
    sys::thread_handle(sys::thread_id())
}

/// A region. All-zero bytes are a ready one, on the default engine.
#[repr(C)]
pub struct RawRegion {
    pub(crate) occupancy: Occupancy,
    storage: Storage,
    /// Whatever else a region needs, now or in a later release, goes behind this pointer.
    pub(crate) attachment: Attachment,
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
            Self { occupancy: Occupancy::new(engine), storage: Storage::new(engine), attachment: Attachment::new() }
        }
    }

    /// The region at `address`, unless that is null or misaligned, or plainly not a region.
    ///
    /// # Safety
    ///
    /// Otherwise `address` points to a region that outlives `'a`.
    #[inline]
    pub unsafe fn from_ptr<'a>(address: *const Self) -> Option<&'a Self> {
        if !address.is_aligned() {
            return None;
        }
        // SAFETY: the caller's promise. Any bytes are valid for the door.
        let region = unsafe { address.as_ref() };
        region.filter(|region| region.occupancy.door().is_plausible())
    }

    #[inline]
    pub(crate) fn machine(&self) -> Machine<'_> {
        self.machine_behind(self.occupancy.door())
    }

    #[inline]
    fn machine_behind(&self, door: Door) -> Machine<'_> {
        // SAFETY: every caller passes this region's door.
        unsafe { self.storage.get(door) }
    }

    /// Fails present and future waiters. It does not wait for a running body.
    pub fn close(&self) {
        tsan::release(self);
        self.machine().close(&self.occupancy);
    }

    /// Whether [`close`](Self::close) has been called.
    pub fn is_closed(&self) -> bool {
        let closed = self.occupancy.is_closed() || self.machine().is_closed_elsewhere();
        if closed {
            self.outwait_closer();
        }
        closed
    }

    /// Comes before any answer on which the caller may free the region.
    fn outwait_closer(&self) {
        self.occupancy.outwait_closer();
        tsan::acquire(self);
    }

    /// How the calling thread holds the region, if it does.
    #[inline]
    pub fn my_hold(&self) -> Option<(Mode, Role)> {
        match self.occupancy.writer() {
            Some((thread, role)) => (thread == sys::thread_id()).then_some((Mode::Write, role)),
            None if self.machine().readers() == 0 => None,
            None => shares::role(self.occupancy.address(), self.occupancy.serial())
                .map(|role| (Mode::Read, role)),
        }
    }

    /// Whether anybody holds the region.
    pub fn is_held(&self) -> bool {
        !self.machine().is_free()
    }

    /// How many calls stand in line.
    pub fn waiting(&self) -> u32 {
        self.occupancy.in_line()
    }

    /// Whether any call in this process holds the region or waits for it.
    pub fn is_busy(&self) -> bool {
        // A call takes the baton before it stops counting as waiting, and the other way round, so
        // it can slip between two of these looks but not between all three.
        let is_held = || self.machine().is_held_here();
        let busy = is_held() || self.occupancy.calls() != 0 || is_held();
        if !busy {
            self.outwait_closer();
        }
        busy
    }

    /// "relay", "rem" or "shared".
    pub fn engine_name(&self) -> &'static CStr {
        match self.machine() {
            Machine::Relay(_) => c"relay",
            Machine::Rem(_) => c"rem",
            Machine::Shared(_) => c"shared",
        }
    }

    /// The region's engine. A shared one says [`Engine::Relay`].
    pub fn engine(&self) -> Engine {
        self.occupancy.door().engine()
    }

    /// Gives the region its settings, unless it has some already.
    pub fn configure(&self, settings: Settings<'_>) -> bool {
        let watch = settings.counters || settings.invariant.is_some();
        let attached = self.attachment.set(settings);
        if attached && watch {
            self.occupancy.watch();
        }
        attached
    }

    /// The name in its settings. A NUL follows it in memory.
    pub fn name(&self) -> Option<&str> {
        self.attachment.get()?.name()
    }

    /// Its counters, if its settings ask for them.
    pub fn counters(&self) -> Option<Counters> {
        self.attachment.tally().map(|tally| tally.read())
    }

    /// Forgets every other thread, in the child of a fork. If one of them or a task was writing, the
    /// state may be half changed, so the region is closed as [orphaned](Self::is_orphaned).
    ///
    /// # Safety
    ///
    /// `region` is valid, and the calling thread is the only one in the process. No [`TaskEntry`]
    /// from before the fork is used again.
    pub unsafe fn after_fork(region: *mut Self) {
        // SAFETY: the caller's promise.
        unsafe {
            let (hold, engine) =
                ((*region).my_hold().filter(|&(_, role)| role != Role::Task), (*region).engine());
            // A shared region stays with the parent's holder. Only this handle's records are wrong.
            if let Machine::Shared(shared) = (*region).machine() {
                shared.visitors.forget_members();
                return (&raw mut (*region).occupancy).write(Occupancy::shared());
            }
            // A guard that forks would return into a queue that is gone.
            if matches!(hold, Some((_, Role::Proxy))) {
                return;
            }
            (&raw mut (*region).occupancy).write((*region).occupancy.after_fork());
            (&raw mut (*region).storage).write(Storage::new(engine));
            if let Some((mode, _)) = hold {
                (*region).machine().try_take(mode);
            }
        }
    }

    /// Whether [`after_fork`](Self::after_fork) closed the region.
    pub fn is_orphaned(&self) -> bool {
        self.occupancy.door().is_orphaned()
    }
}

impl Drop for RawRegion {
    fn drop(&mut self) {
        // SAFETY: as in `machine_behind`, and this is its last use.
        unsafe { self.storage.drop(self.occupancy.door()) }
    }
}
