//! The `with` blocks that threads are inside, so that another thread can end one.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use whenlock::raw::{Mode, MovableHold, RawRegion, Role, this_thread};

use super::fork;
use crate::cpython::with::Block;

#[derive(Default)]
pub(super) struct ThreadHolds {
    /// The usual hold, which needs no lock and no allocation.
    writer: Writer,
    /// The readers, and in check mode the writer. No Python code runs under the lock.
    records: Mutex<Vec<Record>>,
}

/// Relaxed: only the holder writes these, and a program that hands a block to another thread has
/// ordered the two by itself.
#[derive(Default)]
struct Writer {
    thread: AtomicUsize,
    /// 0 if there is no such writer.
    manager: AtomicUsize,
    statement: AtomicUsize,
}

struct Record {
    hold: MovableHold,
    block: Block,
    /// Unlike the system's name for a thread, this is never reused.
    thread: ThreadId,
    generation: usize,
}

/// The hold that an exit ends.
pub(super) enum Ended {
    Own(Mode),
    Anothers(MovableHold),
}

impl Writer {
    #[inline]
    fn block(&self) -> Option<Block> {
        let (manager, statement) = (self.manager.load(Relaxed), self.statement.load(Relaxed));
        (manager != 0).then_some(Block { manager, statement, owner: 0 })
    }
}

impl ThreadHolds {
    fn records(&self) -> MutexGuard<'_, Vec<Record>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records that this thread has entered `region` in `block`.
    #[inline(always)]
    pub(super) fn add(&self, region: &RawRegion, mode: Mode, block: Block) {
        if MovableHold::is_recorded(mode) {
            return self.add_record(region.make_movable(mode), block);
        }
        self.writer.thread.store(this_thread(), Relaxed);
        self.writer.statement.store(block.statement, Relaxed);
        self.writer.manager.store(block.manager, Relaxed);
    }

    fn add_record(&self, hold: MovableHold, block: Block) {
        let (thread, mut records) = (thread::current().id(), self.records());
        records.retain(|record| record.thread != thread);
        records.push(Record { hold, block, thread, generation: fork::generation() });
    }

    /// Takes away the record of this thread, which is inside in `mode`.
    #[inline(always)]
    pub(super) fn take_own(&self, mode: Mode) -> Option<Block> {
        if MovableHold::is_recorded(mode) {
            return self.take_own_record();
        }
        let block = self.writer.block();
        self.writer.manager.store(0, Relaxed);
        block
    }

    fn take_own_record(&self) -> Option<Block> {
        let (thread, mut records) = (thread::current().id(), self.records());
        let own = records.iter().position(|record| record.thread == thread)?;
        Some(records.swap_remove(own).block)
    }

    /// Takes away the record that an exit from `block` ends. `own` is how this thread is inside.
    pub(super) fn take_for(&self, block: Block, own: Option<(Mode, Role)>) -> Option<Ended> {
        if self.writer.block().is_some_and(|entered| block.fit(entered, false).is_some()) {
            let hold = MovableHold::of_writer(self.writer.thread.load(Relaxed));
            return (self.writer.manager.swap(0, Relaxed) != 0).then_some(Ended::Anothers(hold));
        }
        let (thread, mut records) = (thread::current().id(), self.records());
        // Native code may have left for this thread, and a fork leaves the other threads behind.
        records.retain(|record| {
            if record.thread == thread {
                own.is_some()
            } else {
                record.generation == fork::generation()
            }
        });
        let fit = |(index, record): (usize, &Record)| {
            let is_own = record.thread == thread;
            let may_leave = !is_own || own == Some((record.hold.mode(), Role::Entered));
            Some((block.fit(record.block, is_own).filter(|_| may_leave)?, !is_own, index))
        };
        let (_, is_anothers, best) = records.iter().enumerate().filter_map(fit).min()?;
        let hold = records.swap_remove(best).hold;
        Some(if is_anothers { Ended::Anothers(hold) } else { Ended::Own(hold.mode()) })
    }
}
