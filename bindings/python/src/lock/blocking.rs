//! `with`, `run` and `wait`. A thread blocks in the core, and a greenlet takes a waiter's steps.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use whenlock::raw::{self, Choice, Lent, MOST_REGIONS, Outcome, Request, Role, Timeout};

use super::call::{self, Answer, Call, Purpose, Shape};
use super::holds::{self, Entrant, Kind};
use super::state::Lock;
use super::views;
use crate::callers::host::{self, Thread};
use crate::callers::{Caller, Library, thread_serial};
use crate::cpython::with::Block;
use crate::cpython::{self, Fallible, Object, methods};
use crate::{errors, guards};

impl Call<'_> {
    /// The start of a `with` block. Returns what its [`Shape`] gives.
    #[inline(always)]
    pub(crate) fn enter(self, py: Python<'_>, block: Block) -> Fallible<Object<'_>> {
        let entered = match Caller::greenlet(py)? {
            Some(greenlet) => self.enter_as_greenlet(&greenlet, block),
            None => self.block(
                py,
                None,
                Role::Entered,
                #[inline(always)]
                |locks| {
                    for lock in locks {
                        lock.holds.add_thread(py, &lock.memory, self.options.mode, block);
                    }
                    Ok(())
                },
            ),
        };
        entered.map(|(_, given)| given)
    }

    /// The end of that block.
    #[inline(always)]
    pub(crate) fn exit(self, py: Python<'_>, block: Block) -> Fallible<()> {
        if self.shape == Shape::One {
            return self.locks[0].exit(py, block);
        }
        call::last_first(py, self.locks, |lock| lock.exit(py, block))
    }

    /// Enters, runs the body of the arm that let it in, and leaves. Returns the arm and the value.
    #[inline(always)]
    pub(crate) fn run<'py>(
        self,
        py: Python<'py>,
        bodies: &[Object<'py>],
    ) -> Fallible<(usize, Object<'py>)> {
        let (mode, greenlet) = (self.options.mode, Caller::greenlet(py)?);
        let block = Block::of_body(greenlet.as_ref().map_or_else(thread_serial, Caller::name));
        // No exit can end a body's hold, so it needs a record only where a greenlet may meet it.
        let may_switch = Library::any_switches(py);
        let is_recorded = |lock: &Lock| may_switch && lock.has_tasks();
        let (arm, given) = match &greenlet {
            Some(greenlet) => self.enter_as_greenlet(greenlet, block),
            None => self.block(py, None, Role::Body, |locks| {
                let recorded = locks.iter().filter(|lock| is_recorded(lock));
                recorded.for_each(|lock| lock.holds.add_thread(py, &lock.memory, mode, block));
                Ok(())
            }),
        }?;
        let value = match given.cast::<PyTuple>() {
            Ok(states) if self.shape == Shape::All => guards::call(&bodies[arm], states, "body"),
            _ => guards::call(&bodies[arm], &given, "body"),
        };
        let left = call::last_first(py, self.shape.of_arm(self.locks, arm), |lock| {
            // SAFETY: this thread holds it in `Role::Body`, and has no record of that.
            if is_recorded(lock) { lock.exit(py, block) } else { unsafe { lock.leave(py, mode) } }
        });
        cpython::finally(py, value, left).map(|value| (arm, value))
    }

    /// From inside its one region: steps out until the condition holds, and returns the state.
    pub(crate) fn wait(self, py: Python<'_>) -> Fallible<Object<'_>> {
        let (lock, greenlet) = (&*self.locks[0], Caller::greenlet(py)?);
        lock.check_no_task_is_here()?;
        let held = lock.blocking_hold(py, greenlet.as_ref())?;
        match (&greenlet, held) {
            (Some(_), None) => return Err(errors::not_held("wait() works").into()),
            (Some(greenlet), Some((_, Role::Entered | Role::Body))) => {
                if let Some(hold) = lock.holds.of(py, greenlet.name()) {
                    return self.switch(greenlet, Purpose::Resume(hold)).map(|(_, state)| state);
                }
            }
            _ => {}
        }
        lock.prepare_to_block(py)?;
        let (mode, role) = held.ok_or_else(|| errors::not_held("wait() works"))?;
        // Without its record, no other thread can end the hold while this one is using it.
        let block = (role != Role::Proxy).then(|| lock.holds.take_threads()).flatten();
        let request = self.request(0);
        let host = &Thread::running(py, greenlet.as_ref().map(Caller::name));
        // SAFETY: the request is on this region, which this thread holds.
        let wait = || unsafe { lock.memory.wait_inside(&request, self.options, host) };
        let result = lock.views.as_ref().map_or_else(wait, |views| views.keeping_aside(wait));
        let answer = result.map(|outcome| (0, outcome));
        // SAFETY: it is this region's answer.
        let back = unsafe { Shape::One.conclude(py, self.locks, request.finish(py), answer) };
        block.inspect(|&block| lock.holds.add_thread(py, &lock.memory, mode, block));
        back.map(|(_, state)| state)
    }

    #[cold]
    fn enter_as_greenlet<'py>(
        self,
        greenlet: &Caller<'py>,
        block: Block,
    ) -> Fallible<(usize, Object<'py>)> {
        let (py, mode) = (greenlet.object.py(), self.options.mode);
        methods::counted(py, || {
            let entrant = Entrant::of(Kind::Greenlet, &greenlet.object, block)?;
            if self.locks.iter().all(|it| it.has_tasks()) && self.conditions.len() <= MOST_REGIONS {
                self.prepare(|lock| {
                    lock.check_is_outside(py, Some(greenlet))?;
                    lock.check_no_task_is_here()
                })?;
                return self.switch(greenlet, Purpose::Enter(entrant));
            }
            // It has to block its whole thread. Where it can, it still has a hold of its own.
            self.block(py, Some(greenlet.name()), holds::role_in(block), |locks| {
                for lock in locks {
                    if lock.has_tasks() {
                        lock.holds.add(py, &lock.memory, mode, &entrant);
                    } else if !block.is_body() {
                        lock.holds.add_thread(py, &lock.memory, mode, block);
                    }
                }
                Ok(())
            })
        })
    }

    /// Blocks this thread until it has entered in `role`, and has `record` note that.
    #[inline(always)]
    fn block<'py>(
        self,
        py: Python<'py>,
        greenlet: Option<usize>,
        role: Role,
        record: impl FnOnce(&[Arc<Lock>]) -> Fallible<()>,
    ) -> Fallible<(usize, Object<'py>)> {
        self.prepare(
            #[inline(always)]
            |lock| lock.prepare_to_block(py),
        )?;
        let (Self { shape, locks, options, .. }, host) = (self, &Thread::running(py, greenlet));
        // SAFETY: the request is on these regions, and this thread is attached.
        unsafe {
            let answered = if shape == Shape::One {
                let request = self.request(0);
                let result = locks[0].memory.enter(&request, role, options, host);
                (request.finish(py), result.map(|outcome| (0, outcome)))
            } else {
                self.block_for_several(py, role, host)
            };
            if let (Some(greenlet), Ok((arm, Outcome::Inside))) = (greenlet, answered.1) {
                shape.of_arm(locks, arm).iter().for_each(|it| it.memory.give_to_fiber(greenlet));
            }
            shape.admit(py, locks, (options.mode, false), answered, record)
        }
    }

    /// What the guards raised, and what the core said.
    fn block_for_several(
        self,
        py: Python<'_>,
        role: Role,
        host: &Thread,
    ) -> (Fallible<()>, Answer) {
        let regions: Vec<_> = self.locks.iter().map(|lock| &*lock.memory).collect();
        let requests: Vec<_> = (0..self.conditions.len()).map(|arm| self.request(arm)).collect();
        // SAFETY: each request is on its arm's regions, and keeps its exceptions.
        let answer = unsafe {
            match self.shape {
                Shape::One | Shape::All => {
                    raw::enter_all(&regions, &requests[0], role, self.options, host)
                        .map(|it| (0, it))
                }
                Shape::AnyRegion => {
                    let arm = |arm: usize| (regions[arm], Lent(&requests[arm]));
                    raw::choose(requests.len(), arm, role, self.options, host)
                }
                Shape::AnyGuard => {
                    let test = |arm: usize| requests[arm].evaluate().map(|value| value != 0);
                    let choice =
                        Choice::new(requests.len(), self.options.ordered, host::runtime(), test);
                    let result = regions[0].enter(&choice, role, self.options, host);
                    result.map(|outcome| (choice.chosen(), outcome))
                }
            }
        };
        (requests.iter().try_for_each(|request| request.finish(py)), answer)
    }
}

impl Lock {
    /// If a process died inside, runs `body` alone in the region, and says whether it did.
    pub(crate) fn repair(&self, body: &Object<'_>, timeout: Timeout) -> Fallible<bool> {
        guards::callable(body, "body")?;
        let Some(views) = &self.views else { return Ok(false) };
        self.settle(body.py());
        let (view, mut outcome) = (views.fresh(body.py())?, Ok(()));
        let repaired = self.memory.repair(timeout, &Thread::new(body.py()), || {
            outcome = guards::call(body, &view, "body").map(drop);
            views::release(view);
            outcome.is_ok()
        });
        host::check_interruption().and(outcome)?;
        Ok(repaired.map_err(|error| errors::from_core(error, &self.memory))?.is_some())
    }
}
