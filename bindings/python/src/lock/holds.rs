//! The record of the blocks that are inside a region, whoever began them.
//!
//! The core knows only that some thread or some task is inside. With a record, a block can be ended
//! from anywhere, and the tasks or greenlets of one thread can be told apart. A thread's hold that has
//! no record, as one that native code took, belongs to the whole thread.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{Mode, MovableHold, RawRegion, Role, this_thread};

use crate::callers::thread_serial;
use crate::cpython::with::{Block, Fit};
use crate::cpython::{Object, lock};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Thread,
    Greenlet,
    Task,
}

/// Who begins a block, and where.
pub(crate) struct Entrant {
    pub(super) kind: Kind,
    /// A thread's serial, or the address of a task or a greenlet.
    pub(super) name: usize,
    /// It shows when the address has ceased to mean this task or greenlet. A task's statement needs
    /// none, since it keeps the task alive.
    weak: Option<Py<PyAny>>,
    pub(super) block: Block,
    /// The frames of the async generators that the block is in.
    generators: Vec<usize>,
}

impl Entrant {
    fn thread(name: usize, block: Block) -> Self {
        Self { kind: Kind::Thread, name, weak: None, block, generators: Vec::new() }
    }

    /// The task that the `async with` statement `block` keeps.
    #[inline]
    pub(crate) fn of_statement(block: Block, generators: Vec<usize>) -> Self {
        Self { kind: Kind::Task, name: block.owner, weak: None, block, generators }
    }

    pub(crate) fn of(kind: Kind, caller: &Object<'_>, block: Block) -> PyResult<Self> {
        let weak = Some(PyWeakrefReference::new(caller)?.into_any().unbind());
        Ok(Self { kind, name: caller.as_ptr().addr(), weak, block, generators: Vec::new() })
    }

    pub(super) fn clone_ref(&self, py: Python<'_>) -> Self {
        let weak = self.weak.as_ref().map(|weak| weak.clone_ref(py));
        Self { weak, generators: self.generators.clone(), ..*self }
    }

    /// For the collector.
    pub(super) fn reference(&self) -> Option<&Py<PyAny>> {
        self.weak.as_ref()
    }
}

/// What the core takes the holder of `block` to be doing, unless that is a task.
#[inline(always)]
pub(super) fn role_in(block: Block) -> Role {
    if block.is_body() { Role::Body } else { Role::Entered }
}

/// Names one hold, from its entry to its exit, through any waits from inside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Hold {
    pub(super) kind: Kind,
    pub(super) name: usize,
    pub(super) mode: Mode,
    pub(super) role: Role,
    number: u64,
}

struct Record {
    entrant: Entrant,
    mode: Mode,
    number: u64,
    /// The serial of the thread that it came inside on.
    thread: usize,
}

impl Record {
    fn hold(&self) -> Hold {
        let Entrant { kind, name, block, .. } = self.entrant;
        Hold { kind, name, mode: self.mode, role: role_in(block), number: self.number }
    }
}

/// What a block has of the core, once its record no longer says that it is inside.
pub(super) enum Held {
    /// It had stepped out to wait.
    Nothing,
    ByTask(Mode),
    ByThisThread(Hold),
    ByAnotherThread(MovableHold),
}

#[derive(Default)]
struct Records {
    /// By their entrants' names.
    inside: BTreeMap<usize, Record>,
    /// Likewise, those that have stepped out to wait. They can be many, and few steps look at them.
    outside: BTreeMap<usize, Record>,
    /// One for each thread or greenlet that is inside, with its thread's serial. The shares of one
    /// thread are alike, so whichever block ends gives up the newest, as in the core.
    movable: Vec<(usize, MovableHold)>,
    given: u64,
}

impl Records {
    #[inline]
    fn get(&self, name: usize) -> Option<&Record> {
        self.inside.get(&name).or_else(|| self.outside.get(&name))
    }

    #[inline(always)]
    fn add(&mut self, entrant: Entrant, mode: Mode, thread: usize) {
        self.given += 1;
        self.inside.insert(entrant.name, Record { entrant, mode, number: self.given, thread });
    }

    /// Takes away the record of `name`, if that is inside.
    #[inline(always)]
    fn take_inside(&mut self, name: usize) -> Option<(Record, Held)> {
        let record = self.inside.remove(&name)?;
        let hold @ Hold { kind, mode, .. } = record.hold();
        if kind == Kind::Task {
            return Some((record, Held::ByTask(mode)));
        }
        let newest = self.movable.iter().rposition(|&(thread, _)| thread == record.thread)?;
        let held = match self.movable.remove(newest) {
            (thread, _) if thread == thread_serial() => Held::ByThisThread(hold),
            (_, movable) => Held::ByAnotherThread(movable),
        };
        Some((record, held))
    }

    /// Moves any record of a dead task or greenlet that had this name out of the way.
    #[inline(always)]
    fn clear_name(&mut self, py: Python<'_>, name: usize) {
        if let Some(weak) = self.get(name).and_then(|record| record.entrant.reference())
            && weak.bind(py).call0().is_ok_and(|caller| caller.is_none())
        {
            self.rename(name, weak.as_ptr().addr());
        }
    }

    #[cold]
    fn rename(&mut self, old: usize, new: usize) {
        for records in [&mut self.inside, &mut self.outside] {
            if let Some(mut record) = records.remove(&old) {
                record.entrant.name = new;
                records.insert(new, record);
            }
        }
    }
}

/// The usual record, of a thread that is inside alone, which needs no lock and no allocation.
///
/// Relaxed: only the holder writes these, and a program that hands a block to another thread has
/// ordered the two by itself.
#[derive(Default)]
struct Usual {
    /// As the system names the thread.
    id: AtomicUsize,
    serial: AtomicUsize,
    /// 0 if there is no such record.
    manager: AtomicUsize,
    statement: AtomicUsize,
}

#[derive(Default)]
pub(super) struct Holds {
    usual: Usual,
    /// The usual record of a task, which is inside alone: its statement or else 0, and then the rest
    /// of its block and its thread's serial. The statement's `Release` store publishes those for the
    /// `Acquire` in [`with`](Self::with), which puts this record among the others.
    task: (AtomicUsize, [AtomicUsize; 4]),
    /// No Python code runs under the lock, so it is free at a fork.
    records: Mutex<Records>,
    /// How many of those are inside, and how many outside. Relaxed: they are copies for a quick look,
    /// and what matters to a thread is its own records.
    inside: AtomicUsize,
    outside: AtomicUsize,
}

impl Holds {
    fn with<R>(&self, work: impl FnOnce(&mut Records) -> R) -> R {
        let records = &mut *lock(&self.records);
        if self.task.0.load(Relaxed) != 0
            && let statement @ 1.. = self.task.0.swap(0, Acquire)
        {
            let [manager, owner, note, thread] = self.task.1.each_ref().map(|it| it.load(Relaxed));
            let block = Block { manager, statement, owner, note };
            records.add(Entrant::of_statement(block, Vec::new()), Mode::Write, thread);
        }
        let result = work(records);
        self.inside.store(records.inside.len(), Relaxed);
        self.outside.store(records.outside.len(), Relaxed);
        result
    }

    /// As `with`, for work that looks `name` up.
    fn with_name<R>(&self, py: Python<'_>, name: usize, work: impl FnOnce(&mut Records) -> R) -> R {
        self.with(|records| {
            records.clear_name(py, name);
            work(records)
        })
    }

    /// Whether any block is inside, other than a thread's usual one.
    #[inline(always)]
    pub(super) fn any_inside(&self) -> bool {
        self.inside.load(Relaxed) | self.task.0.load(Relaxed) != 0
    }

    /// Whether a block of this kind is inside on this thread.
    pub(super) fn any_here(&self, kind: Kind) -> bool {
        let is_meant = |it: &Record| it.entrant.kind == kind && it.thread == thread_serial();
        self.any_inside() && self.with(|records| records.inside.values().any(is_meant))
    }

    pub(super) fn any_task(&self) -> bool {
        let is_task = |record: &Record| record.entrant.kind == Kind::Task;
        self.any_inside() && self.with(|records| records.inside.values().any(is_task))
    }

    /// Whether `name` is in a block, even if it has stepped out to wait.
    #[inline]
    pub(super) fn has(&self, py: Python<'_>, name: usize) -> bool {
        (self.any_inside() || self.outside.load(Relaxed) != 0)
            && self.with_name(py, name, |records| records.get(name).is_some())
    }

    /// The hold with which `name` is inside.
    pub(super) fn of(&self, py: Python<'_>, name: usize) -> Option<Hold> {
        self.with_name(py, name, |records| records.inside.get(&name).map(Record::hold))
    }

    /// Whether `hold` is inside, or `None` if its block has ended.
    pub(super) fn is_inside(&self, hold: Hold) -> Option<bool> {
        self.with(|records| {
            let record = records.get(hold.name).filter(|record| record.hold() == hold);
            record.map(|_| records.inside.contains_key(&hold.name))
        })
    }

    /// Records that this thread has entered `region` in `block`.
    #[inline(always)]
    pub(super) fn add_thread(&self, py: Python<'_>, region: &RawRegion, mode: Mode, block: Block) {
        if MovableHold::is_recorded(mode) {
            self.add(py, region, mode, &Entrant::thread(thread_serial(), block));
            return;
        }
        self.usual.id.store(this_thread(), Relaxed);
        self.usual.serial.store(thread_serial(), Relaxed);
        self.usual.statement.store(block.statement, Relaxed);
        self.usual.manager.store(block.manager, Relaxed);
    }

    /// Records that `entrant` has entered in `mode`, if that makes a task's usual record.
    #[inline(always)]
    pub(super) fn add_usual_task(&self, entrant: &Entrant, mode: Mode) -> bool {
        let Block { manager, statement, owner, note } = entrant.block;
        let is_usual =
            entrant.weak.is_none() && entrant.generators.is_empty() && mode == Mode::Write;
        if !is_usual || self.any_inside() || self.outside.load(Relaxed) != 0 {
            return false;
        }
        let rest = [manager, owner, note, thread_serial()];
        (0..rest.len()).for_each(|word| self.task.1[word].store(rest[word], Relaxed));
        self.task.0.store(statement, Release);
        true
    }

    /// Takes away a task's usual record, if it is of `block`. Only a statement has an owner.
    #[inline(always)]
    pub(super) fn take_usual_task(&self, block: Block) -> bool {
        let (statement, [manager, owner, ..]) = &self.task;
        (manager.load(Relaxed), owner.load(Relaxed)) == (block.manager, block.owner)
            && statement.compare_exchange(block.statement, 0, Relaxed, Relaxed).is_ok()
    }

    /// Records that `entrant` has entered `region`, unless it has a record already.
    pub(super) fn add(
        &self,
        py: Python<'_>,
        region: &RawRegion,
        mode: Mode,
        entrant: &Entrant,
    ) -> bool {
        self.with_name(py, entrant.name, |records| {
            if records.get(entrant.name).is_some() {
                return false;
            }
            if entrant.kind != Kind::Task {
                records.movable.push((thread_serial(), region.make_movable(mode)));
            }
            records.add(entrant.clone_ref(py), mode, thread_serial());
            true
        })
    }

    /// Takes away the usual record, and gives its block.
    #[inline(always)]
    pub(super) fn take_usual(&self) -> Option<Block> {
        let Usual { manager, statement, .. } = &self.usual;
        let block = Block::new(manager.load(Relaxed), statement.load(Relaxed));
        manager.store(0, Relaxed);
        Some(block).filter(|block| block.manager != 0)
    }

    /// If the usual record has this thread's id: whether it is this thread's, and not that of one which
    /// has ended.
    #[inline(always)]
    pub(super) fn usual_is_own(&self) -> Option<bool> {
        let Usual { id, serial, manager, .. } = &self.usual;
        (manager.load(Relaxed) != 0 && id.load(Relaxed) == this_thread())
            .then(|| serial.load(Relaxed) == thread_serial())
    }

    /// Puts the usual record among the others, for a step that is not usual.
    pub(super) fn spell_out_usual(&self) {
        let (id, serial) = (self.usual.id.load(Relaxed), self.usual.serial.load(Relaxed));
        let Some(block) = self.take_usual() else { return };
        self.with(|records| {
            if records.get(serial).is_none() {
                records.movable.push((serial, MovableHold::of_writer(id)));
                records.add(Entrant::thread(serial, block), Mode::Write, serial);
            }
        });
    }

    /// Takes away the record of this thread, which is inside, and gives its block.
    pub(super) fn take_threads(&self) -> Option<Block> {
        if self.usual_is_own() == Some(true) {
            return self.take_usual();
        }
        let (record, _) = self.with(|records| records.take_inside(thread_serial()))?;
        Some(record.entrant.block)
    }

    /// Takes away the record that an exit from `block` ends, if it fits no worse than `worst`. The
    /// exit is made by `name`, in `async with` or else in `with`.
    pub(super) fn take_for(
        &self,
        py: Python<'_>,
        block: Block,
        (name, is_async): (usize, bool),
        worst: Fit,
    ) -> Option<Held> {
        let fit = |Record { entrant, .. }: &Record| {
            let fit = block.fit(entrant.block, entrant.name == name)?;
            let is_like = (entrant.kind == Kind::Task) == is_async;
            (is_like && fit <= worst).then_some((fit, entrant.name != name, entrant.name))
        };
        let (record, held) = self.with_name(py, name, |records| {
            let own = records.get(name).and_then(fit).filter(|own| own.0 <= Fit::OwnByHand);
            let all = || records.inside.values().chain(records.outside.values());
            let (_, _, best) = own.or_else(|| all().filter_map(fit).min())?;
            records
                .take_inside(best)
                .or_else(|| Some((records.outside.remove(&best)?, Held::Nothing)))
        })?;
        record.entrant.weak.into_iter().for_each(|weak| weak.drop_ref(py));
        Some(held)
    }

    /// Records that `hold` steps out to wait, if it is inside.
    pub(super) fn step_out(&self, hold: Hold) -> Option<Held> {
        self.with(|records| {
            records.inside.get(&hold.name).filter(|record| record.hold() == hold)?;
            let (record, held) = records.take_inside(hold.name)?;
            records.outside.insert(hold.name, record);
            Some(held)
        })
    }

    /// Records that `hold` has entered `region` again, unless its block has ended meanwhile.
    pub(super) fn come_back(&self, region: &RawRegion, hold: Hold) -> Option<()> {
        self.with(|records| {
            records.outside.get(&hold.name).filter(|record| record.hold() == hold)?;
            let record = Record { thread: thread_serial(), ..records.outside.remove(&hold.name)? };
            if hold.kind != Kind::Task {
                records.movable.push((record.thread, region.make_movable(hold.mode)));
            }
            records.inside.insert(hold.name, record);
            Some(())
        })
    }

    /// Gives the hold with which `name` is inside to `heir`, unless that has a record already.
    pub(super) fn hand_over(
        &self,
        name: usize,
        (kind, heir): (Kind, &Object<'_>),
    ) -> PyResult<Option<Hold>> {
        let heir_entrant = Entrant::of(kind, heir, Block::by_hand(heir))?;
        Ok(self.with_name(heir.py(), heir_entrant.name, |records| {
            records.get(heir_entrant.name).is_none().then_some(())?;
            let old = records.inside.remove(&name)?;
            let Entrant { block, generators, .. } = old.entrant;
            let entrant = Entrant { block, generators, ..heir_entrant };
            let record = Record { entrant, thread: thread_serial(), ..old };
            let hold = record.hold();
            records.inside.insert(hold.name, record);
            Some(hold)
        }))
    }

    /// The name of a task that is inside, in an async generator that `is_meant`.
    pub(super) fn in_generator(&self, is_meant: impl Fn(&usize) -> bool) -> Option<usize> {
        let has_one = |record: &&Record| record.entrant.generators.iter().any(&is_meant);
        self.with(|records| Some(records.inside.values().find(has_one)?.entrant.name))
    }

    /// Has `work` look at the hold of a writer whose thread has ended, and had the id that this thread
    /// has now. It also gives that thread's serial.
    pub(super) fn with_namesake<R>(
        &self,
        work: impl FnOnce(&mut MovableHold) -> R,
    ) -> Option<(usize, R)> {
        let is_meant = |(thread, hold): &&mut (usize, MovableHold)| {
            hold.mode() == Mode::Write
                && hold.thread() == this_thread()
                && *thread != thread_serial()
        };
        self.with(|records| {
            records.movable.iter_mut().find(is_meant).map(|(thread, hold)| (*thread, work(hold)))
        })
    }

    /// Forgets the blocks that are inside as the thread with this serial, which holds nothing.
    pub(super) fn forget_thread(&self, serial: usize) {
        self.with(|records| {
            if records.movable.extract_if(.., |(thread, _)| *thread == serial).count() > 0 {
                records.inside.retain(|_, it| it.entrant.kind == Kind::Task || it.thread != serial);
            }
        });
    }

    /// Takes away every record that is inside, but for those of this thread itself and of `greenlet`.
    pub(super) fn take_others(&self, greenlet: Option<usize>) -> Vec<Held> {
        let is_other = |&name: &usize| name != thread_serial() && Some(name) != greenlet;
        self.with(|records| {
            let others: Vec<_> = records.inside.keys().copied().filter(is_other).collect();
            others.into_iter().filter_map(|name| Some(records.take_inside(name)?.1)).collect()
        })
    }

    pub(super) fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        let records = lock(&self.records);
        let mut all = records.inside.values().chain(records.outside.values());
        all.try_for_each(|record| visit.call(record.entrant.reference()))
    }
}
