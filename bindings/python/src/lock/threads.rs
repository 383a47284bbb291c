//! A thread's ways into and out of a region.

use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{
    Choice, Mode, MovableHold, Outcome, Request, Role, Terms, Timeout, this_thread,
};

use super::host::{self, Thread};
use super::request::PyRequest;
use super::task_holds::Kind;
use super::thread_holds::Ended;
use super::{Condition, Lock, after_leaving, condition, gevent, leftovers, views};
use crate::cpython::with::Block;
use crate::cpython::{self, Fallible, Object};
use crate::errors::{self, Unsupported};

impl Lock {
    /// The start of a `with` block. Returns the state.
    #[inline(always)]
    pub(crate) fn enter<'py>(
        &self,
        py: Python<'py>,
        condition: &Condition,
        terms: Terms<'_>,
        block: Block,
    ) -> Fallible<Object<'py>> {
        let request = PyRequest::of_thread(self, condition);
        // SAFETY: the request is on this region.
        let state =
            unsafe { self.enter_with(py, &request, || request.finish(py), Role::Entered, terms) }?;
        self.threads.add(&self.memory, terms.mode, block);
        Ok(state)
    }

    /// The end of a `with` block, which need not have begun on this thread.
    #[inline(always)]
    pub(crate) fn exit(&self, py: Python<'_>, block: Block) -> Fallible<()> {
        let mode = match self.threads_hold(py) {
            Some((Mode::Write, Role::Entered)) => {
                self.threads.take_own(Mode::Write);
                Mode::Write
            }
            _ if !self.tasks.is_empty() && self.exit_greenlet(py, block)? => return Ok(()),
            own => self.claim(py, block, own)?,
        };
        // SAFETY: this thread holds the region in this mode.
        unsafe { self.leave(py, mode) }
    }

    /// Makes the hold of `block` this thread's, if it is not already.
    fn claim(&self, py: Python<'_>, block: Block, own: Option<(Mode, Role)>) -> Fallible<Mode> {
        match self.threads.take_for(block, own) {
            Some(Ended::Own(mode)) => return Ok(mode),
            // SAFETY: it had a record, so it has not been given up and its thread is not waiting.
            Some(Ended::Anothers(mut hold)) => match unsafe { self.memory.take_over(&mut hold) } {
                Ok(()) => return Ok(hold.mode()),
                Err(Error::Unsupported) if self.memory.writer_thread() == Some(hold.thread()) => {
                    return Err(self.leave_over(py, &hold).into());
                }
                Err(_) => {}
            },
            None => {}
        }
        // The child of a fork has the view of its parent's body, but not the region.
        if own.is_none() {
            self.end_body(py, this_thread());
        }
        Err(errors::not_held("__exit__ works").into())
    }

    #[cold]
    fn leave_over(&self, py: Python<'_>, hold: &MovableHold) -> PyErr {
        self.end_body(py, hold.thread());
        leftovers::add(py, hold.thread(), self.memory.clone());
        Unsupported::new_err(
            "only the thread that entered a SharedRegion can leave it, so it stays held until that \
             thread next uses a SharedRegion or ends: finish the block on the thread that began it",
        )
    }

    /// Enters, returns `body(state)`, and leaves.
    pub(crate) fn run<'py>(
        &self,
        condition: &Condition,
        body: &Object<'py>,
        terms: Terms<'_>,
    ) -> Fallible<Object<'py>> {
        condition::callable(body, "body")?;
        let (py, request) = (body.py(), PyRequest::of_thread(self, condition));
        // SAFETY: the request is on this region, which this thread then holds.
        unsafe {
            let state = self.enter_with(py, &request, || request.finish(py), Role::Body, terms)?;
            self.run_and_leave(body, state, terms.mode)
        }
    }

    /// Runs the body of one arm whose condition holds, and says which. There must be an arm.
    pub(crate) fn choose<'py>(
        &self,
        py: Python<'py>,
        arms: &[(Condition, Object<'py>)],
        terms: Terms<'_>,
    ) -> Fallible<(usize, Object<'py>)> {
        let requests: Vec<_> =
            arms.iter().map(|(condition, _)| PyRequest::of_thread(self, condition)).collect();
        let finish = || requests.iter().try_for_each(|request| request.finish(py));
        // SAFETY: the requests are on this region, and keep their exceptions.
        unsafe {
            let choice = Choice::new(arms.len(), host::runtime(), |arm| {
                requests[arm].evaluate().map(|value| value != 0)
            });
            let state = self.enter_with(py, &choice, finish, Role::Body, terms)?;
            let (_, body) = &arms[choice.chosen()];
            Ok((choice.chosen(), self.run_and_leave(body, state, terms.mode)?))
        }
    }

    /// From inside: steps out until the condition holds, and returns the state.
    pub(crate) fn wait<'py>(
        &self,
        py: Python<'py>,
        condition: &Condition,
        terms: Terms<'_>,
    ) -> Fallible<Object<'py>> {
        if self.tasks.any_on_this_thread() {
            return Err(self.why_not_block().into());
        }
        let (mode, role) = self.threads_hold(py).ok_or_else(|| errors::not_held("wait() works"))?;
        // Without its record, no other thread can end the hold while this one is using it.
        let block = (role != Role::Proxy).then(|| self.threads.take_own(mode)).flatten();
        let request = PyRequest::of_thread(self, condition);
        // SAFETY: the request is on this region, which this thread holds.
        let wait = || unsafe { self.memory.wait_inside(&request, terms, &Thread::new(py)) };
        let result = self.views.as_ref().map_or_else(wait, |views| views.keeping_aside(wait));
        // SAFETY: it is this region's result.
        let state = unsafe { self.conclude(py, request.finish(py), result) };
        block.inspect(|&block| self.threads.add(&self.memory, mode, block));
        state
    }

    /// If a process died inside, runs `body` alone in the region, and says whether it did.
    pub(crate) fn repair(&self, body: &Object<'_>, timeout: Timeout) -> Fallible<bool> {
        condition::callable(body, "body")?;
        let Some(views) = &self.views else { return Ok(false) };
        self.settle_old_holds(body.py());
        let (view, mut outcome) = (views.fresh(body.py())?, Ok(()));
        let repaired = self.memory.repair(timeout, &Thread::new(body.py()), || {
            outcome = condition::call(body, &view, "body").map(drop);
            views::release(view);
            outcome.is_ok()
        });
        host::check_interruption().and(outcome)?;
        Ok(repaired.map_err(|error| errors::from_core(error, &self.memory))?.is_some())
    }

    /// `finish` raises what the request's guard raised.
    ///
    /// # Safety
    ///
    /// The request was made for this region.
    #[inline(always)]
    unsafe fn enter_with<'py>(
        &self,
        py: Python<'py>,
        request: &impl Request,
        finish: impl FnOnce() -> Fallible<()>,
        role: Role,
        terms: Terms<'_>,
    ) -> Fallible<Object<'py>> {
        self.prepare_to_block(py)?;
        // SAFETY: the caller's promise, and this thread is attached.
        unsafe {
            let result = self.memory.enter(request, role, terms, &Thread::new(py));
            self.admit_thread(py, terms.mode, finish(), result)
        }
    }

    /// Call before a thread's entry.
    #[inline(always)]
    pub(super) fn prepare_to_block(&self, py: Python<'_>) -> Fallible<()> {
        if self.tasks.any_on_this_thread() {
            return Err(self.why_not_block().into());
        }
        self.settle_old_holds(py);
        Ok(())
    }

    #[cold]
    fn why_not_block(&self) -> PyErr {
        if self.tasks.has_on_this_thread(Kind::Task) {
            errors::blocking_on_loop()
        } else {
            errors::blocking_on_hub()
        }
    }

    /// Gives a thread that has entered the state, or leaves and gives it the reason why not.
    ///
    /// # Safety
    ///
    /// As for [`conclude`](Self::conclude), for a thread's entry in `mode`.
    #[inline(always)]
    pub(super) unsafe fn admit_thread<'py>(
        &self,
        py: Python<'py>,
        mode: Mode,
        guard: Fallible<()>,
        result: Result<Outcome, Error>,
    ) -> Fallible<Object<'py>> {
        // SAFETY: the caller's promise. With `Inside` it has entered.
        unsafe {
            let state = self.conclude(py, guard, result);
            if state.is_err() && result == Ok(Outcome::Inside) {
                self.leave(py, mode)?;
            }
            state
        }
    }

    /// # Safety
    ///
    /// This thread holds the region in `mode`, in [`Role::Body`], which no exit can end.
    #[inline(always)]
    pub(super) unsafe fn run_and_leave<'py>(
        &self,
        body: &Object<'py>,
        state: Object<'py>,
        mode: Mode,
    ) -> Fallible<Object<'py>> {
        if gevent::is_imported(body.py()) {
            let value = self
                .record_body(body.py(), mode)
                .and_then(|()| condition::call(body, &state, "body"));
            // SAFETY: the caller's promise.
            return cpython::finally(body.py(), value, unsafe {
                self.leave_recorded_body(body.py(), mode)
            });
        }
        let value = condition::call(body, &state, "body");
        // SAFETY: the caller's promise.
        cpython::finally(body.py(), value, unsafe { self.leave(body.py(), mode) })
    }

    /// # Safety
    ///
    /// This thread holds the region in `mode`.
    #[inline(always)]
    pub(super) unsafe fn leave(&self, py: Python<'_>, mode: Mode) -> Fallible<()> {
        self.end_body(py, this_thread());
        // SAFETY: the caller's promise.
        after_leaving(unsafe { self.memory.leave(mode, &Thread::new(py)) })
    }

    #[inline(always)]
    fn end_body(&self, py: Python<'_>, thread: usize) {
        if let Some(views) = &self.views {
            views.end_body(py, thread);
        }
    }
}
