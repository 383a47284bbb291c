//! The `with` blocks that threads are inside, so that another thread can end one.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use whenlock::raw::{Mode, MovableHold, RawRegion, Role, this_thread};

use super::{fork, thread_serial};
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
    /// As the system names it.
    thread: AtomicUsize,
    serial: AtomicUsize,
    /// 0 if there is no such writer.
    manager: AtomicUsize,
    statement: AtomicUsize,
}

struct Record {
    hold: MovableHold,
    block: Block,
    /// Its thread's serial.
    thread: usize,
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

impl Record {
    fn is_writer_on(&self, thread: usize) -> bool {
        self.hold.mode() == Mode::Write && self.hold.thread() == thread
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
        self.writer.serial.store(thread_serial::get(), Relaxed);
        self.writer.statement.store(block.statement, Relaxed);
        self.writer.manager.store(block.manager, Relaxed);
    }

    fn add_record(&self, hold: MovableHold, block: Block) {
        let (thread, mut records) = (thread_serial::get(), self.records());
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
        let (thread, mut records) = (thread_serial::get(), self.records());
        let own = records.iter().position(|record| record.thread == thread)?;
        Some(records.swap_remove(own).block)
    }

    /// Whether there is a writer whose thread has ended, and had the id that this thread has now.
    #[inline(always)]
    pub(super) fn has_namesake(&self) -> bool {
        if MovableHold::is_recorded(Mode::Write) {
            return self.has_namesakes_record();
        }
        self.writer.block().is_some()
            && self.writer.thread.load(Relaxed) == this_thread()
            && self.writer.serial.load(Relaxed) != thread_serial::get()
    }

    #[cold]
    fn has_namesakes_record(&self) -> bool {
        let (id, serial) = (this_thread(), thread_serial::get());
        self.records().iter().any(|record| record.is_writer_on(id) && record.thread != serial)
    }

    /// Takes away the record of the writer whose thread the system names `id`.
    pub(super) fn take_writer(&self, id: usize) -> Option<(MovableHold, Block)> {
        if !MovableHold::is_recorded(Mode::Write) {
            return Some((MovableHold::of_writer(id), self.take_own(Mode::Write)?));
        }
        let record = self.records().extract_if(.., |record| record.is_writer_on(id)).last()?;
        Some((record.hold, record.block))
    }

    /// Takes away the record that an exit from `block` ends. `own` is how this thread is inside.
    pub(super) fn take_for(&self, block: Block, own: Option<(Mode, Role)>) -> Option<Ended> {
        if self.writer.block().is_some_and(|entered| block.fit(entered, false).is_some()) {
            let hold = MovableHold::of_writer(self.writer.thread.load(Relaxed));
            return (self.writer.manager.swap(0, Relaxed) != 0).then_some(Ended::Anothers(hold));
        }
        let (thread, mut records) = (thread_serial::get(), self.records());
        // Native code may have left for this thread, and a fork leaves the other threads behind.
        records.retain(|record| {
            if record.thread == thread {
                own.is_some()
            } else {
                !fork::has_left_behind(record.thread, record.generation)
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
