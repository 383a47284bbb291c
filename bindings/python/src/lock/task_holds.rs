//! The `async with` blocks that tasks are inside. The core knows only that some task is.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{Mode, this_thread};

use super::fork;
use crate::cpython::Object;
use crate::cpython::with::{Block, Fit};

/// Names one hold, from its entry to its exit, through any waits from inside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TaskHold {
    task: usize,
    serial: u64,
    pub(super) mode: Mode,
}

struct Record {
    hold: TaskHold,
    block: Block,
    /// The frame of the async generator that the block is in, if it is in one.
    generator: Option<usize>,
    /// Its loop's thread, or `None` while it has stepped out to wait.
    inside_on: Option<usize>,
    task: Py<PyAny>,
}

/// A task is known by the address of the one plain weak reference that Python keeps for it. Unlike
/// the task's own address, that cannot be reused while a record has the reference.
fn id(task: &Object<'_>) -> usize {
    task.as_ptr().addr()
}

type Records = BTreeMap<usize, Record>;

#[derive(Default)]
pub(super) struct TaskHolds {
    count: AtomicUsize,
    /// With the fork generation that they belong to. No Python code runs under the lock.
    records: Mutex<(usize, Records)>,
}

impl TaskHolds {
    fn with<R>(&self, work: impl FnOnce(&mut Records) -> R) -> R {
        let (generation, records) =
            &mut *self.records.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(generation, fork::generation()) != fork::generation() {
            records.retain(|_, record| record.inside_on.is_none());
        }
        let result = work(records);
        self.count.store(records.len(), Relaxed);
        result
    }

    fn with_record<R>(&self, hold: TaskHold, work: impl FnOnce(&mut Record) -> R) -> Option<R> {
        self.with(|records| records.get_mut(&hold.task).filter(|it| it.hold == hold).map(work))
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    #[inline(always)]
    pub(super) fn any_on_this_thread(&self) -> bool {
        !self.is_empty() && self.finds_one_on_this_thread()
    }

    #[cold]
    fn finds_one_on_this_thread(&self) -> bool {
        self.with(|records| records.values().any(|it| it.inside_on == Some(this_thread())))
    }

    /// Whether `task` is in a block, even if it has stepped out to wait.
    pub(super) fn has(&self, task: &Object<'_>) -> bool {
        self.with(|records| records.contains_key(&id(task)))
    }

    /// The hold with which `task` is inside.
    pub(super) fn inside(&self, task: &Object<'_>) -> Option<TaskHold> {
        self.with(|records| records.get(&id(task)).and_then(|it| it.inside_on.and(Some(it.hold))))
    }

    /// Records that `task` has entered, unless it has a record already.
    pub(super) fn add(
        &self,
        task: &Object<'_>,
        mode: Mode,
        block: Block,
        generator: Option<usize>,
    ) -> bool {
        static SERIAL: AtomicU64 = AtomicU64::new(0);

        let hold = TaskHold { task: id(task), serial: SERIAL.fetch_add(1, Relaxed), mode };
        let (inside_on, task) = (Some(this_thread()), task.clone().unbind());
        let record = Record { hold, block, generator, inside_on, task };
        self.with(|records| records.entry(hold.task).or_insert(record).hold == hold)
    }

    pub(super) fn any_in_generator(&self) -> bool {
        self.with(|records| records.values().any(|record| record.generator.is_some()))
    }

    /// Gives `task`, unless it has a record already, the hold of one of these generators.
    pub(super) fn take_over(&self, task: &Object<'_>, generators: &[usize]) -> Option<TaskHold> {
        let is_meant = |record: &&Record| {
            record.inside_on.is_some()
                && record.generator.is_some_and(|it| generators.contains(&it))
        };
        self.with(|records| {
            let found =
                records.values().find(is_meant).filter(|_| !records.contains_key(&id(task)));
            let old = found.map(|record| record.hold.task).and_then(|it| records.remove(&it))?;
            let hold = TaskHold { task: id(task), ..old.hold };
            let (inside_on, task) = (Some(this_thread()), task.clone().unbind());
            records.insert(hold.task, Record { hold, inside_on, task, ..old });
            Some(hold)
        })
    }

    /// Whether `hold` is inside, or `None` if its block has ended.
    pub(super) fn is_inside(&self, hold: TaskHold) -> Option<bool> {
        self.with_record(hold, |record| record.inside_on.is_some())
    }

    /// Records that `hold` has stepped out or come back. It fails if that is no news, or if the
    /// block has ended.
    pub(super) fn set_inside(&self, hold: TaskHold, inside: bool) -> bool {
        let set = |record: &mut Record| {
            let is_news = record.inside_on.is_some() != inside;
            record.inside_on = inside.then(this_thread);
            is_news
        };
        self.with_record(hold, set) == Some(true)
    }

    /// Takes away the record that an exit from `block` by `task` ends. Returns the mode that it was
    /// inside in, unless it had stepped out.
    pub(super) fn take_for(&self, block: Block, task: &Object<'_>) -> Option<Option<Mode>> {
        let fit = |record: &Record| {
            let is_anothers = record.hold.task != id(task);
            let fit = block.fit(record.block, !is_anothers)?;
            (record.block.manager == block.manager).then_some((fit, is_anothers, record.hold.task))
        };
        let record = self.with(|records| {
            let own = records.get(&id(task)).and_then(fit).filter(|own| own.0 <= Fit::OwnByHand);
            let (_, _, best) = own.or_else(|| records.values().filter_map(fit).min())?;
            records.remove(&best)
        })?;
        Some(record.inside_on.and(Some(record.hold.mode)))
    }

    pub(super) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        let (_, records) = &*self.records.lock().unwrap_or_else(PoisonError::into_inner);
        records.values().try_for_each(|record| visit.call(&record.task))
    }
}
