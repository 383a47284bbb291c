//! What every engine knows about a region: who holds it, how many wait, and whether it is closed.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::mode::{Mode, Role};
use super::read_holds;
use crate::sys::atomics::{AtomicU32, AtomicUsize, const_fn};
use crate::sys::{self, Priority, races};

const ROLES: [Role; 4] = [Role::Entered, Role::Body, Role::Proxy, Role::Task];
const ROLE: usize = 3;

// The bits of `flags`. None is ever cleared.
const CLOSING: u32 = 1;
/// The closer has finished with the region.
const CLOSED: u32 = 1 << 1;
/// It was closed because the process forked while another thread was inside.
const ORPHANED: u32 = 1 << 2;
const REM: u32 = 1 << 3;
/// Its entries and exits are reported to the `watch` layer.
const WATCHED: u32 = 1 << 4;
/// It is a handle on a shared region. Those are all watched, so that others need not test this.
const SHARED: u32 = 1 << 6;
/// Says how its waiters are laid out. Each release refuses a region that another has marked: the first
/// left both bits zero, and the second set the lower. Both together are left for a later one, and until
/// then tell much garbage from a region.
const LAYOUT: u32 = 1 << 5 | 1 << 7;
const THIS_LAYOUT: u32 = 1 << 7;
/// These two are to a draining close what `CLOSING` and `CLOSED` are to a plain one.
const DRAINING: u32 = CLOSING << 8;
const DRAINING_TOLD: u32 = CLOSED << 8;
/// The rest is a serial number, which tells apart regions that have had the same address.
const SERIAL_SHIFT: u32 = 10;

/// `waiting` counts every call below this, and above it those of them that do not stand in line. The
/// upper count may wrap around, which only makes the line seem longer for that moment.
const ARRIVING: u32 = 1 << 22;

#[repr(C)]
pub(crate) struct Occupancy {
    flags: AtomicU32,
    /// Calls that could not enter at once, and may still touch the region.
    waiting: AtomicU32,
    /// The writer's thread id and [`Role`], or 0. Relaxed throughout: what matters is whether the
    /// holder is the asking thread, and a thread always sees its own writes.
    holder: AtomicUsize,
}

/// How a region is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Closing {
    /// Every call fails.
    AtOnce,
    /// Only a call that would have to wait for its guard fails.
    Draining,
}

/// One look at the facts that choose an entry's or an exit's path.
#[derive(Clone, Copy)]
pub(crate) struct Flags(u32);

impl Flags {
    #[inline]
    pub(crate) fn is_rem(self) -> bool {
        self.0 & REM != 0
    }

    #[inline]
    pub(crate) fn is_watched(self) -> bool {
        self.0 & WATCHED != 0
    }

    #[inline]
    pub(crate) fn is_shared(self) -> bool {
        self.is_watched() && self.0 & SHARED != 0
    }

    #[inline]
    pub(crate) fn has_this_layout(self) -> bool {
        self.0 & LAYOUT == THIS_LAYOUT
    }

    pub(crate) fn is_orphaned(self) -> bool {
        self.0 & ORPHANED != 0
    }
}

fn with_closers_done(flags: u32) -> u32 {
    flags | (flags & (CLOSING | DRAINING)) << 1
}

impl Occupancy {
    const_fn! {
        pub(crate) fn new(rem: bool) -> Self {
            Self::with(if rem { REM } else { 0 })
        }
    }

    const_fn! {
        fn with(flags: u32) -> Self {
            Self { flags: AtomicU32::new(THIS_LAYOUT | flags), waiting: AtomicU32::new(0), holder: AtomicUsize::new(0) }
        }
    }

    pub(crate) fn shared() -> Self {
        Self::with(SHARED | WATCHED)
    }

    pub(crate) fn closed() -> Self {
        Self::with(CLOSING | CLOSED)
    }

    #[inline]
    pub(crate) fn flags(&self) -> Flags {
        Flags(self.flags.load(Relaxed))
    }

    /// Marks a region that began as zero bytes, unless another release is using it.
    #[cold]
    #[inline(never)]
    pub(crate) fn claim_for_this_layout(&self) -> bool {
        races::ignore(self);
        // A waiter of this release saw the mark before it began to wait, so the count is read first.
        let is_idle = !self.is_waited_for();
        let mark = |flags| (is_idle && flags & LAYOUT == 0).then_some(flags | THIS_LAYOUT);
        let marked = self.flags.fetch_update(Relaxed, Relaxed, mark);
        marked.map_or_else(|flags| Flags(flags).has_this_layout(), |_| true)
    }

    pub(crate) fn watch(&self) {
        self.flags.fetch_or(WATCHED, Relaxed);
    }

    /// The region's serial number, which it is given when it first needs one.
    #[inline]
    pub(crate) fn serial(&self) -> u32 {
        match self.flags.load(Relaxed) >> SERIAL_SHIFT {
            0 => self.give_serial(),
            serial => serial,
        }
    }

    #[cold]
    #[inline(never)]
    fn give_serial(&self) -> u32 {
        static GIVEN: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);

        // Each copy of the library counts from another start.
        let start = ((&raw const GIVEN).addr() as u32 >> 12).wrapping_mul(0x9e37_79b9);
        let bits = start.wrapping_add(GIVEN.fetch_add(1, Relaxed)) << SERIAL_SHIFT;
        let bits = bits.max(1 << SERIAL_SHIFT);
        let give = |flags| (flags >> SERIAL_SHIFT == 0).then_some(flags | bits);
        self.flags.fetch_update(Relaxed, Relaxed, give).map_or_else(|flags| flags, |_| bits)
            >> SERIAL_SHIFT
    }

    /// Names the region, since this is its first field.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Tells race detectors that what follows comes after all writers so far. If the thread
    /// `is_alone`, it comes after all readers too.
    #[inline(never)]
    pub(crate) fn note_arrival(&self, is_alone: bool) {
        races::acquire(self);
        if is_alone {
            races::acquire(&self.holder);
        }
    }

    /// The counterpart of [`note_arrival`](Self::note_arrival), for a thread that is still inside.
    #[inline(never)]
    pub(crate) fn note_departure(&self) {
        if self.writer().is_some() { races::release(self) } else { races::release(&self.holder) }
    }

    #[inline(always)]
    pub(super) fn occupy(&self, mode: Mode, role: Role) {
        match mode {
            Mode::Write => self.set_role(mode, role),
            Mode::Read => read_holds::add(self.address(), self.serial(), role),
        }
    }

    #[inline(always)]
    pub(crate) fn set_role(&self, mode: Mode, role: Role) {
        match mode {
            Mode::Write => self.holder.store(sys::thread_id() | role as usize, Relaxed),
            Mode::Read => read_holds::set_role(self.address(), role),
        }
    }

    pub(super) fn give_to_task(&self, mode: Mode, pinned: bool) {
        match mode {
            Mode::Write if pinned => self.set_role(mode, Role::Task),
            Mode::Write => self.holder.store(Role::Task as usize, Relaxed),
            Mode::Read => self.vacate(mode),
        }
    }

    #[inline(always)]
    pub(super) fn vacate(&self, mode: Mode) {
        match mode {
            Mode::Write => self.holder.store(0, Relaxed),
            Mode::Read => read_holds::remove(self.address()),
        }
    }

    /// The writer's thread, which is 0 for a task that may move, and its role.
    #[inline]
    pub(crate) fn writer(&self) -> Option<(usize, Role)> {
        let holder = self.holder.load(Relaxed);
        (holder != 0).then(|| (holder & !ROLE, ROLES[holder & ROLE]))
    }

    /// Puts this thread in the place of the writer with that handle, if that is between an enter and
    /// a leave.
    pub(crate) fn replace_writer(&self, handle: usize) -> bool {
        let is_meant = |holder: usize| {
            holder != 0
                && holder & ROLE == Role::Entered as usize
                && sys::thread_handle(holder) == handle
        };
        let replace = |holder| is_meant(holder).then(|| sys::thread_id() | Role::Entered as usize);
        self.holder.fetch_update(Relaxed, Relaxed, replace).is_ok()
    }

    /// Forgets that the task which is inside is on this thread, if it is said to be.
    pub(crate) fn unpin_task(&self) {
        let (pinned, loose) = (sys::thread_id() | Role::Task as usize, Role::Task as usize);
        _ = self.holder.compare_exchange(pinned, loose, Relaxed, Relaxed);
    }

    pub(crate) fn begin_wait(&self) {
        // Release: pairs with `is_waited_for` in `claim_for_this_layout`.
        self.waiting.fetch_add(ARRIVING + 1, Release);
    }

    pub(crate) fn stand_in_line(&self) {
        // Release: pairs with `in_line`.
        self.waiting.fetch_sub(ARRIVING, Release);
    }

    pub(crate) fn leave_line(&self) {
        self.waiting.fetch_add(ARRIVING, Relaxed);
    }

    pub(crate) fn end_wait(&self, in_line: bool) {
        // Release: pairs with `is_waited_for`, whose caller may free the region on seeing 0.
        self.waiting.fetch_sub(if in_line { 1 } else { ARRIVING + 1 }, Release);
    }

    pub(crate) fn in_line(&self) -> u32 {
        // Acquire: pairs with `stand_in_line`.
        let waiting = self.waiting.load(Acquire);
        (waiting % ARRIVING).saturating_sub(waiting / ARRIVING)
    }

    /// A hint that no call waits.
    #[inline(always)]
    pub(crate) fn seems_unwanted(&self) -> bool {
        self.waiting.load(Relaxed) == 0
    }

    /// The calls that wait, in line or not.
    pub(crate) fn calls(&self) -> u32 {
        self.waiting.load(Relaxed) % ARRIVING
    }

    /// Whether any call waits, and so may still touch the region.
    pub(crate) fn is_waited_for(&self) -> bool {
        // Acquire: pairs with `begin_wait` and `end_wait`.
        self.waiting.load(Acquire) != 0
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.flags.load(Relaxed) & CLOSING != 0
    }

    #[inline]
    pub(crate) fn is_draining(&self) -> bool {
        // Acquire: pairs with `close`, so that the caller sees any post from before that.
        self.flags.load(Acquire) & DRAINING != 0
    }

    /// Closes the region, and has the first to do so in this way run `tell_waiters`.
    pub(crate) fn close<R>(&self, how: Closing, tell_waiters: impl FnOnce() -> R) -> Option<R> {
        let (begun, done) =
            if how == Closing::AtOnce { (CLOSING, CLOSED) } else { (DRAINING, DRAINING_TOLD) };
        // Release: pairs with `is_draining`.
        if self.flags.fetch_or(begun, Release) & begun != 0 {
            self.wait_for_closer();
            return None;
        }
        let result = tell_waiters();
        let address = &raw const self.flags;
        // Release: pairs with `wait_for_closer`.
        self.flags.fetch_or(done, Release);
        sys::wake_all(address);
        Some(result)
    }

    /// Waits until the closer has finished with the region. Every call does this before it reports
    /// that the region is closed, because its caller may then free the region.
    #[inline(never)]
    pub(crate) fn wait_for_closer(&self) {
        // Acquire: pairs with `close`.
        let look =
            || Some(self.flags.load(Acquire)).filter(|&flags| with_closers_done(flags) != flags);
        while let Some(flags) = look() {
            sys::wait(&self.flags, flags, Priority::Normal, None);
        }
    }

    /// What is left of `self` in the child of a fork, where only the calling thread exists.
    pub(crate) fn after_fork(&self) -> Self {
        let child = Self::new(false);
        let mut flags = self.flags.load(Relaxed);
        match self.writer() {
            Some((thread, role)) if thread == sys::thread_id() && role != Role::Task => {
                child.set_role(Mode::Write, role)
            }
            Some(_) => flags |= CLOSING | ORPHANED,
            None => {}
        }
        child.flags.store(with_closers_done(flags), Relaxed);
        child
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::Occupancy;

    #[test]
    fn any_number_of_arriving_calls_keep_the_region_in_use() {
        let occupancy = Occupancy::new(false);
        for calls in 1..=5000 {
            occupancy.begin_wait();
            assert!(occupancy.is_waited_for() && occupancy.calls() == calls);
        }
        (0..5000).for_each(|_| occupancy.stand_in_line());
        assert_eq!(occupancy.in_line(), 5000);
        (0..5000).for_each(|_| occupancy.end_wait(true));
        assert!(!occupancy.is_waited_for());
    }
}
