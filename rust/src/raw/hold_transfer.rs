//! A hold that one thread takes and another ends, as in a Python generator that changes threads.

#![allow(unsafe_code, reason = "a binding's promise becomes a hold")]

use super::region::{RawRegion, this_thread};
use crate::call::read_holds::{self, Moved};
use crate::call::{Error, Hold, Mode, Role};
use crate::{sys, watch};

/// What another thread needs to [take over](RawRegion::take_over) a hold.
pub struct MovableHold {
    mode: Mode,
    /// The holder, as [`this_thread`] names it.
    thread: usize,
    /// Ends the holder's own records of the hold, if it has any.
    moved: Option<Moved>,
}

impl MovableHold {
    /// The hold of the writer that [`RawRegion::writer_thread`] names. With this a writer need not
    /// call [`RawRegion::make_movable`] beforehand, unless it [keeps records](Self::is_recorded).
    pub fn of_writer(thread: usize) -> Self {
        Self { mode: Mode::Write, thread, moved: None }
    }

    /// Whether a thread that holds a region in `mode` has a record of that outside the region.
    #[inline]
    pub fn is_recorded(mode: Mode) -> bool {
        mode == Mode::Read || watch::is_checking()
    }

    /// The thread that has the hold now, as [`this_thread`] names it.
    pub fn thread(&self) -> usize {
        self.thread
    }

    /// How it holds the region.
    pub fn mode(&self) -> Mode {
        self.mode
    }
}

impl RawRegion {
    /// The thread that is inside alone, between an enter and a leave.
    #[inline]
    pub fn writer_thread(&self) -> Option<usize> {
        let (thread, role) = self.occupancy.writer()?;
        (role == Role::Entered).then(|| sys::thread_handle(thread))
    }

    /// For a thread that has the id of one which ended while one of its tasks was inside: makes that
    /// task count as being on no thread.
    pub fn unpin_task(&self) {
        self.occupancy.unpin_task();
    }

    /// Lets another thread take over the hold that the calling thread has just taken in `mode`.
    #[inline]
    pub fn make_movable(&self, mode: Mode) -> MovableHold {
        let moved = MovableHold::is_recorded(mode).then(Moved::default);
        if let Some(moved) = &moved {
            if mode == Mode::Read {
                read_holds::make_movable(self.occupancy.address(), moved);
            }
            watch::make_movable(self, moved);
        }
        MovableHold { mode, thread: this_thread(), moved }
    }

    /// Makes the calling thread the holder, in [`Role::Entered`], in place of the one that `hold`
    /// names. That may be the calling thread itself: if it reads the region more than once, `hold`
    /// is then the one that it leaves next.
    ///
    /// It fails with [`Error::Unsupported`] on a shared region, whose mutex the kernel ties to one
    /// thread, and with [`Error::Deadlock`] if a writer is in a guard or has stepped out to wait.
    ///
    /// # Safety
    ///
    /// `hold` is of this region, and has not been given up. Its thread is not leaving or waiting
    /// with it if it is a reader, and no longer uses the state.
    pub unsafe fn take_over(&self, hold: &mut MovableHold) -> Result<(), Error> {
        if self.occupancy.flags().is_shared() && hold.thread != this_thread() {
            return Err(Error::Unsupported);
        }
        match hold.mode {
            Mode::Write if !self.occupancy.replace_writer(hold.thread) => {
                return Err(Error::Deadlock);
            }
            Mode::Write => {}
            Mode::Read => {
                // SAFETY: the caller's promise.
                unsafe { Hold::new(&self.occupancy, Mode::Read) }.occupy_for_caller(Role::Entered)
            }
        }
        hold.moved.iter().for_each(Moved::set);
        watch::take_over(self);
        *hold = self.make_movable(hold.mode);
        Ok(())
    }
}
