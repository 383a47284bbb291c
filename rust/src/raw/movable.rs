//! A hold that one thread takes and another ends, as in a Python generator that changes threads.

use super::RawRegion;
use crate::error::Error;
use crate::occupancy::{Mode, Role};
use crate::shares::{self, Moved};
use crate::{sys, watch};

/// What another thread needs to [take over](RawRegion::take_over) a hold.
pub struct MovableHold {
    mode: Mode,
    /// The holder, as [`this_thread`](super::this_thread) names it.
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

    /// The thread that has the hold now, as [`this_thread`](super::this_thread) names it.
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
    pub fn writer_thread(&self) -> Option<usize> {
        let (thread, role) = self.occupancy.writer()?;
        (role == Role::Entered).then(|| sys::thread_handle(thread))
    }

    /// Lets another thread take over the hold that the calling thread has just taken in `mode`.
    #[inline]
    pub fn make_movable(&self, mode: Mode) -> MovableHold {
        let moved = MovableHold::is_recorded(mode).then(Moved::default);
        if let Some(moved) = &moved {
            if mode == Mode::Read {
                shares::make_movable(self.occupancy.address(), moved);
            }
            watch::make_movable(self, moved);
        }
        MovableHold { mode, thread: super::this_thread(), moved }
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
        if self.occupancy.door().is_shared() && hold.thread != super::this_thread() {
            return Err(Error::Unsupported);
        }
        match hold.mode {
            Mode::Write if !self.occupancy.replace_writer(hold.thread) => {
                return Err(Error::Deadlock);
            }
            Mode::Write => {}
            Mode::Read => {
                self.occupancy.occupy(Mode::Read);
                self.occupancy.set_role(Mode::Read, Role::Entered);
            }
        }
        hold.moved.iter().for_each(Moved::set);
        watch::take_over(self);
        *hold = self.make_movable(hold.mode);
        Ok(())
    }
}
