//! The blocks that tasks and greenlets are inside. The core knows only that some task is.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::Mode;

use super::{fork, thread_serial};
use crate::cpython::Object;
use crate::cpython::with::{Block, Fit};

/// Names one hold, from its entry to its exit, through any waits from inside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TaskHold {
    task: usize,
    serial: u64,
    pub(super) mode: Mode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// It enters with `async with`.
    Task,
    /// It enters with `with`, and is a task in all else.
    Greenlet,
}

/// A task, known by its address.
///
/// No other task can have that address while a statement keeps this one alive. Without a statement
/// there is a weak reference, which shows when the address has ceased to mean this task.
pub(crate) struct TaskName {
    kind: Kind,
    address: usize,
    weak: Option<Py<PyAny>>,
}

impl TaskName {
    pub(crate) fn of_statement(block: Block) -> Self {
        Self { kind: Kind::Task, address: block.owner, weak: None }
    }

    pub(crate) fn of(task: &Object<'_>) -> PyResult<Self> {
        let weak = PyWeakrefReference::new(task)?.into_any().unbind();
        Ok(Self { kind: Kind::Task, address: task.as_ptr().addr(), weak: Some(weak) })
    }

    pub(super) fn of_greenlet(greenlet: &Object<'_>) -> PyResult<Self> {
        Ok(Self { kind: Kind::Greenlet, ..Self::of(greenlet)? })
    }
}

/// Who begins a block, and where.
pub(crate) struct Entrant {
    pub(crate) task: TaskName,
    pub(crate) block: Block,
    /// The frames of the async generators that the block is in.
    pub(crate) generators: Vec<usize>,
}

impl Entrant {
    pub(super) fn clone_ref(&self, py: Python<'_>) -> Self {
        let weak = self.task.weak.as_ref().map(|weak| weak.clone_ref(py));
        let task = TaskName { weak, ..self.task };
        Self { task, block: self.block, generators: self.generators.clone() }
    }

    pub(crate) fn reference(&self) -> Option<&Py<PyAny>> {
        self.task.weak.as_ref()
    }
}

struct Record {
    hold: TaskHold,
    entrant: Entrant,
    /// The serial of its loop's thread, or `None` while it has stepped out to wait.
    inside_on: Option<usize>,
}

impl Record {
    /// Gives up the record, and says how it was inside, unless it had stepped out.
    fn end(self, py: Python<'_>) -> Option<Mode> {
        self.entrant.task.weak.into_iter().for_each(|weak| weak.drop_ref(py));
        self.inside_on.and(Some(self.hold.mode))
    }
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

    /// As `with`, once any record of a dead task that had this address is out of the way.
    fn with_task<R>(&self, py: Python<'_>, task: usize, work: impl FnOnce(&mut Records) -> R) -> R {
        self.with(|records| {
            if let Some(weak) = records.get(&task).and_then(|record| record.entrant.reference())
                && weak.bind(py).call0().is_ok_and(|task| task.is_none())
                && let (elsewhere, Some(mut record)) = (weak.as_ptr().addr(), records.remove(&task))
            {
                record.hold.task = elsewhere;
                records.insert(elsewhere, record);
            }
            work(records)
        })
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
        self.with(|records| records.values().any(|it| it.inside_on == Some(thread_serial::get())))
    }

    pub(super) fn has_any(&self, kind: Kind) -> bool {
        self.with(|records| records.values().any(|it| it.entrant.task.kind == kind))
    }

    pub(super) fn has_on_this_thread(&self, kind: Kind) -> bool {
        let here = Some(thread_serial::get());
        let is_meant = |it: &Record| it.entrant.task.kind == kind && it.inside_on == here;
        !self.is_empty() && self.with(|records| records.values().any(is_meant))
    }

    /// Whether the entrant's task is in a block, even if it has stepped out to wait.
    #[inline]
    pub(super) fn has(&self, py: Python<'_>, entrant: &Entrant) -> bool {
        let task = entrant.task.address;
        !self.is_empty() && self.with_task(py, task, |records| records.contains_key(&task))
    }

    pub(super) fn has_block(&self, block: Block) -> bool {
        !self.is_empty()
            && self.with(|records| records.values().any(|it| it.entrant.block == block))
    }

    /// The hold with which `task` is inside.
    pub(super) fn inside(&self, task: &Object<'_>) -> Option<TaskHold> {
        let (py, task) = (task.py(), task.as_ptr().addr());
        self.with_task(py, task, |records| {
            records.get(&task).and_then(|it| it.inside_on.and(Some(it.hold)))
        })
    }

    /// Takes away the record of `task`, if it is inside.
    pub(super) fn take_inside(&self, task: &Object<'_>) -> Option<(Entrant, Mode)> {
        let hold = self.inside(task)?;
        self.with(|records| records.remove(&hold.task)).map(|it| (it.entrant, hold.mode))
    }

    /// Records that a task has entered, unless it has a record already.
    pub(super) fn add(&self, py: Python<'_>, entrant: Entrant, mode: Mode) -> bool {
        static SERIAL: AtomicU64 = AtomicU64::new(0);

        let hold =
            TaskHold { task: entrant.task.address, serial: SERIAL.fetch_add(1, Relaxed), mode };
        let record = Record { hold, entrant, inside_on: Some(thread_serial::get()) };
        self.with_task(py, hold.task, |it| it.entry(hold.task).or_insert(record).hold == hold)
    }

    pub(super) fn any_in_generator(&self) -> bool {
        self.with(|records| records.values().any(|record| !record.entrant.generators.is_empty()))
    }

    /// Gives `task`, unless it has a record already, the hold of one of these generators.
    pub(super) fn take_over(
        &self,
        py: Python<'_>,
        task: TaskName,
        generators: &[usize],
    ) -> Option<TaskHold> {
        let is_meant = |record: &&Record| {
            record.inside_on.is_some()
                && record.entrant.generators.iter().any(|it| generators.contains(it))
        };
        self.with_task(py, task.address, |records| {
            let found =
                records.values().find(is_meant).filter(|_| !records.contains_key(&task.address));
            let old = found.map(|record| record.hold.task).and_then(|it| records.remove(&it))?;
            let hold = TaskHold { task: task.address, ..old.hold };
            let (entrant, inside_on) =
                (Entrant { task, ..old.entrant }, Some(thread_serial::get()));
            records.insert(hold.task, Record { hold, entrant, inside_on });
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
            record.inside_on = inside.then(thread_serial::get);
            is_news
        };
        self.with_record(hold, set) == Some(true)
    }

    /// Takes away the record that an exit from `block` by `task` ends, if it fits no worse than
    /// `worst`. Returns the mode that it was inside in, unless it had stepped out.
    pub(super) fn take_for(
        &self,
        py: Python<'_>,
        block: Block,
        (kind, task): (Kind, usize),
        worst: Fit,
    ) -> Option<Option<Mode>> {
        let fit = |record: &Record| {
            let is_anothers = record.hold.task != task;
            let fit = block.fit(record.entrant.block, !is_anothers)?;
            (fit <= worst && record.entrant.task.kind == kind).then_some(())?;
            Some((fit, is_anothers, record.hold.task))
        };
        let record = self.with_task(py, task, |records| {
            let own = records.get(&task).and_then(fit).filter(|own| own.0 <= Fit::OwnByHand);
            let (_, _, best) = own.or_else(|| records.values().filter_map(fit).min())?;
            records.remove(&best)
        })?;
        Some(record.end(py))
    }

    pub(super) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        let (_, records) = &*self.records.lock().unwrap_or_else(PoisonError::into_inner);
        records.values().try_for_each(|record| visit.call(record.entrant.reference()))
    }
}
