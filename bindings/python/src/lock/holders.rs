//! Whether the caller is inside, what it may do there, and how its block ends.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::prelude::*;
use whenlock::raw::{Mode, Native, Role, this_thread};

use super::holds::{self, Entrant, Held, Hold, Kind};
use super::late_exits;
use super::state::Lock;
use crate::callers::{self, Caller, thread_serial};
use crate::cpython::with::{Block, Fit};
use crate::cpython::{self, Fallible, Object, methods};
use crate::errors::{self, Unsupported};

thread_local! {
    /// The lock whose guard this thread is testing for a task or a greenlet that is inside.
    pub(super) static TESTING: Cell<*const Lock> = const { Cell::new(std::ptr::null()) };
}

impl Lock {
    /// Brings the records up to date. Call it before asking the core anything about this thread, which
    /// includes entering.
    #[inline(always)]
    pub(super) fn settle(&self, py: Python<'_>) {
        if self.views.is_some() {
            late_exits::leave_own();
        }
        if self.holds.any_inside() || self.holds.usual_is_own() == Some(false) {
            self.settle_records(py);
        }
    }

    #[cold]
    fn settle_records(&self, py: Python<'_>) {
        if self.holds.usual_is_own().is_some() {
            self.holds.spell_out_usual();
        }
        self.disown_namesakes_block(py);
        match self.memory.my_hold() {
            // Native code may have left for this thread.
            None => self.holds.forget_thread(thread_serial()),
            // That task ran on a thread which has ended, and had this one's id.
            Some((_, Role::Task)) if !self.holds.any_here(Kind::Task) => self.memory.unpin_task(),
            Some(_) => {}
        }
    }

    /// A block can outlive its thread, as one in a suspended generator does. The core knows a writer by
    /// the system's id for its thread, and the system soon gives that id to a new one, the *namesake*.
    fn disown_namesakes_block(&self, py: Python<'_>) {
        let is_taken_for_holder = self.memory.writer_thread() == Some(this_thread());
        let goes_on = is_taken_for_holder && self.views.is_none();
        let found = self.holds.with_namesake(|hold| {
            // Its hold needs another id then, and only a thread can give it one. If none can be
            // started, the next call tries again.
            // SAFETY: it has a record, so it has not been given up, and its thread has ended.
            let adopt = || unsafe { self.memory.take_over(hold) };
            if goes_on {
                std::thread::scope(|it| _ = std::thread::Builder::new().spawn_scoped(it, adopt));
            }
        });
        let Some((ended_thread, ())) = found.filter(|_| !goes_on) else { return };
        self.holds.forget_thread(ended_thread);
        if is_taken_for_holder {
            // SAFETY: the handle names this thread. The kernel has taken the mutex back, so this only
            // clears that name, and the next entry still hears of the death.
            _ = unsafe { self.memory.leave(Mode::Write, &Native) };
        }
        self.end_view(py, this_thread());
    }

    /// [`settle`](Self::settle), for a blocking call. It gives the name that the caller has here.
    pub(super) fn meet(&self, py: Python<'_>, greenlet: Option<&Caller<'_>>) -> Fallible<usize> {
        self.settle(py);
        let Some(greenlet) = greenlet.filter(|_| self.has_tasks()) else {
            return Ok(thread_serial());
        };
        if self.holds.usual_is_own().is_some() {
            self.holds.spell_out_usual();
        }
        // A hold that is still the thread's was taken when its main greenlet was the only one.
        if self.holds.has(py, thread_serial()) {
            self.holds.hand_over(thread_serial(), (Kind::Greenlet, &greenlet.main_greenlet()?))?;
        }
        Ok(greenlet.name())
    }

    /// How the running greenlet, or else this thread, holds the region, if it does.
    pub(super) fn blocking_hold(
        &self,
        py: Python<'_>,
        greenlet: Option<&Caller<'_>>,
    ) -> Fallible<Option<(Mode, Role)>> {
        let name = self.meet(py, greenlet)?;
        if self.holds.any_inside() && std::ptr::eq(TESTING.get(), self) {
            return Ok(Some((Mode::Read, Role::Proxy)));
        }
        Ok(self.memory.my_hold().filter(|&(_, role)| match role {
            Role::Task => false,
            Role::Proxy => true,
            _ => !self.holds.any_here(Kind::Greenlet) || self.holds.of(py, name).is_some(),
        }))
    }

    /// The hold with which `task`, which is running, is inside. If it has taken over from another in
    /// running an async generator, the generator's hold comes with it.
    pub(crate) fn tasks_hold(&self, task: &Caller<'_>) -> Fallible<Option<Hold>> {
        let py = task.object.py();
        let own = self.holds.of(py, task.name());
        if own.is_some() || self.holds.in_generator(|_| true).is_none() {
            return Ok(own);
        }
        let running = callers::running_generators(py)?;
        let Some(name) = self.holds.in_generator(|it| running.contains(it)) else {
            return Ok(None);
        };
        Ok(self.holds.hand_over(name, (Kind::Task, &task.object))?)
    }

    /// How the running code holds the region, as a thread, a greenlet or a task.
    pub(crate) fn callers_hold(&self, py: Python<'_>) -> Fallible<Option<(Mode, Role)>> {
        let blocking = self.blocking_hold(py, Caller::greenlet(py)?.as_ref())?;
        if blocking.is_some() || !self.holds.any_task() {
            return Ok(blocking);
        }
        let Some(task) = Caller::task(py)? else { return Ok(None) };
        Ok(self.tasks_hold(&task)?.map(|hold| (hold.mode, Role::Task)))
    }

    pub(crate) fn state<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        match self.callers_hold(py)? {
            None => Err(errors::not_held("the state can be read").into()),
            // SAFETY: the caller holds the region.
            Some((_, Role::Proxy)) => unsafe { self.state_for_guard(py) },
            // SAFETY: as above.
            Some(_) => unsafe { self.state_for_body(py) },
        }
    }

    pub(crate) fn set_state(&self, state: Object<'_>) -> Fallible<()> {
        let refusal = match self.callers_hold(state.py())? {
            None => errors::not_held("the state can be replaced"),
            Some((_, Role::Proxy)) if !self.is_in_post.load(Relaxed) => {
                PyRuntimeError::new_err("a guard must not change the state")
            }
            Some((Mode::Read, _)) => {
                PyRuntimeError::new_err("a reader must not change the state: use when()")
            }
            Some(_) if self.views.is_some() => {
                PyTypeError::new_err("shared bytes cannot be replaced: assign to state[:]")
            }
            Some(_) => {
                // SAFETY: the caller holds the region alone.
                unsafe { self.replace_state(state) };
                return Ok(());
            }
        };
        Err(refusal.into())
    }

    /// Refuses to block this thread while one of its tasks or greenlets is inside.
    #[inline(always)]
    pub(super) fn prepare_to_block(&self, py: Python<'_>) -> Fallible<()> {
        self.settle(py);
        if self.holds.any_inside() {
            self.check_no_task_is_here()?;
            if self.holds.any_here(Kind::Greenlet) {
                return Err(errors::blocking_on_hub().into());
            }
        }
        Ok(())
    }

    /// A greenlet has to ask too, since it may be the one that runs that task's loop.
    pub(super) fn check_no_task_is_here(&self) -> Fallible<()> {
        if self.holds.any_here(Kind::Task) {
            Err(errors::blocking_on_loop().into())
        } else {
            Ok(())
        }
    }

    /// Refuses the entry of a task that would wait for itself.
    #[inline(always)]
    pub(super) fn prepare_for_task(&self, py: Python<'_>, task: &Entrant) -> Fallible<()> {
        if self.holds.has(py, task.name) {
            return Err(errors::task_reentry().into());
        }
        self.settle(py);
        // The task's loop may be running inside a `with` block.
        if self.memory.my_hold().is_some_and(|(_, role)| role != Role::Task) {
            return self.check_is_outside(py, Caller::greenlet(py)?.as_ref());
        }
        Ok(())
    }

    pub(super) fn check_is_outside(
        &self,
        py: Python<'_>,
        greenlet: Option<&Caller<'_>>,
    ) -> Fallible<()> {
        self.blocking_hold(py, greenlet)?.map_or(Ok(()), |_| Err(errors::reentry().into()))
    }

    /// The end of a `with` block, which need not have begun on this thread, or of a recorded body.
    #[inline(always)]
    pub(super) fn exit(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        self.settle(py);
        if self.holds.any_inside()
            || self.memory.my_hold() != Some((Mode::Write, holds::role_in(block)))
        {
            return self.exit_by_record(py, block);
        }
        self.holds.take_usual();
        // SAFETY: this thread holds the region alone.
        unsafe { self.leave(py, Mode::Write) }
    }

    #[inline(never)]
    fn exit_by_record(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        // Whatever goes wrong in finding the caller, its block still ends.
        let found = Caller::greenlet(py);
        let greenlet = found.as_ref().ok().and_then(Option::as_ref);
        let met = self.meet(py, greenlet);
        let name = *met.as_ref().unwrap_or(&thread_serial());
        self.holds.spell_out_usual();
        let worst = if block.is_body() { Fit::Statement } else { Fit::AnothersByHandOtherwise };
        let ended = match self.end_block(py, block, (name, false), worst) {
            Ok(false) => self.exit_without_record(py, block),
            ended => ended.map(drop),
        };
        cpython::finally(py, found.and(met).map(drop), ended)
    }

    #[cold]
    fn exit_without_record(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        let own = self.memory.my_hold();
        if own == Some((Mode::Write, holds::role_in(block))) && !self.holds.any_here(Kind::Greenlet)
        {
            // SAFETY: this thread holds the region alone, and none of its greenlets has a claim to that.
            return unsafe { self.leave(py, Mode::Write) };
        }
        // The child of a fork has the view of its parent's body, but not the region.
        if own.is_none() {
            self.end_view(py, this_thread());
        }
        // A body is outside only if its wait from inside could not come back, and has raised the reason.
        if block.is_body() { Ok(()) } else { Err(errors::not_held("__exit__ works").into()) }
    }

    /// Ends the block that fits an exit best, as [`Holds::take_for`](holds::Holds::take_for) finds
    /// it, and says whether there was one.
    #[inline(always)]
    pub(crate) fn end_block(
        &self,
        py: Python<'_>,
        block: Block,
        by: (usize, bool),
        worst: Fit,
    ) -> Fallible<bool> {
        if self.holds.take_usual_task(block) {
            // SAFETY: the record showed that a task holds the region alone.
            return unsafe { self.leave_task(py, Mode::Write) }.map(|()| true);
        }
        let Some(held) = self.holds.take_for(py, block, by, worst) else { return Ok(false) };
        // SAFETY: it is from this lock's record.
        unsafe { self.give_up(py, held) }
    }

    /// Leaves the region for a block. It says `false` if native code has done so already.
    ///
    /// # Safety
    ///
    /// `held` has just been taken from this lock's records.
    #[inline]
    pub(super) unsafe fn give_up(&self, py: Python<'_>, held: Held) -> Fallible<bool> {
        let (greenlet, mode) = match held {
            Held::Nothing => return Ok(true),
            // SAFETY: the caller's promise, and only a record can end a task's hold.
            Held::ByTask(mode) => return unsafe { self.leave_task(py, mode) }.map(|()| true),
            Held::ByThisThread(Hold { kind, name, mode, role, .. }) => {
                match self.memory.my_hold() {
                    Some(own)
                        if own == (mode, role) || (own.0, mode) == (Mode::Read, Mode::Read) =>
                    {
                        ((kind == Kind::Greenlet).then_some(name), mode)
                    }
                    _ => return Ok(false),
                }
            }
            // SAFETY: it had a record, so it has not been given up and its thread is not waiting.
            Held::ByAnotherThread(mut hold) => match unsafe { self.memory.take_over(&mut hold) } {
                Ok(()) => (None, hold.mode()),
                Err(_) if self.views.is_some() => return self.leave_later(py, hold.thread()),
                Err(_) => return Ok(false),
            },
        };
        // SAFETY: this thread holds the region in this mode.
        unsafe { self.leave_for(py, greenlet, mode) }.map(|()| true)
    }

    /// Has `thread` leave a shared region when it can, if it is inside.
    #[cold]
    fn leave_later(&self, py: Python<'_>, thread: usize) -> Fallible<bool> {
        if self.memory.writer_thread() != Some(thread) {
            return Ok(false);
        }
        self.end_view(py, thread);
        methods::counted(py, || late_exits::add(py, thread, self.memory.clone()));
        let why = "only the thread that entered a SharedRegion can leave it, so it stays held until that \
                   thread next uses a SharedRegion or ends: finish the block on the thread that began it";
        Err(Unsupported::new_err(why).into())
    }
}
