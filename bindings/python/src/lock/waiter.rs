//! The wait of a task or a greenlet, as steps with a nap between each and the next.
//!
//! It makes every call of the core's task waits, whatever is waited for and whichever library sleeps.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use pyo3::exceptions::{PyBaseException, PyRuntimeError};
use pyo3::intern;
use pyo3::prelude::*;
use whenlock::CancelToken;
use whenlock::raw::{Mode, Outcome, Plan, RawOptions, TaskWait};

use super::call::{self, Answer, Call, Purpose, Shape};
use super::fork;
use super::holders::TESTING;
use super::holds::{self, Hold, Kind};
use super::request::TaskRequest;
use super::state::Lock;
use crate::callers::host::{self, Thread};
use crate::callers::{Caller, Library, Sleeper};
use crate::cpython::awaitable::Progress;
use crate::cpython::{self, Fallible, Object, Raised, methods, shutdown};
use crate::errors;

/// An event loop's timers are no finer than this, so a shorter wait may be over before it has slept.
const TIMER_RESOLUTION: Duration = Duration::from_millis(1);

pub(crate) enum Begun<'py> {
    /// It is inside, and gets this.
    Inside(Object<'py>),
    Waits(Box<Waiter>),
}

pub(crate) struct Waiter {
    /// `None` once it is over. It borrows from `locks` and `token`.
    pending: Option<TaskWait<TaskRequest>>,
    purpose: Purpose,
    pub(crate) shape: Shape,
    arms: usize,
    /// The arm by which it has entered, once it has.
    pub(crate) chosen: usize,
    mode: Mode,
    locks: Arc<[Arc<Lock>]>,
    #[expect(dead_code, reason = "it is only kept alive")]
    token: Option<CancelToken>,
    sleeper: Sleeper,
    /// It has stepped out with no time to wait, and the rest of its loop has not had a turn yet.
    owes_a_turn: bool,
    /// What ended a wait from inside. It is raised when the caller is inside again.
    put_off: Option<Py<PyBaseException>>,
    /// Of forks. In a later one, the core's wait points into lists that are gone.
    generation: usize,
}

impl Call<'_> {
    /// Takes the first step for a task or a greenlet of `library`, which may be all that it needs.
    #[inline(always)]
    pub(crate) fn begin<'py>(
        self,
        py: Python<'py>,
        library: Library,
        purpose: &Purpose,
    ) -> Fallible<Begun<'py>> {
        let entrant = match purpose {
            Purpose::Enter(entrant) => entrant,
            &Purpose::Resume(hold) => return self.step_out(py, library, hold),
        };
        if entrant.kind == Kind::Task {
            self.prepare(
                #[inline(always)]
                |lock| lock.prepare_for_task(py, entrant),
            )?;
        }
        if let (Shape::One, [lock]) = (self.shape, self.locks) {
            let options =
                RawOptions { executor: library.executor(py, &lock.memory)?, ..self.options };
            let request = self.request(0);
            // SAFETY: the request is on this region, and so is the result.
            unsafe {
                if let Some(result) =
                    lock.memory.try_enter_task(&request, options, &Thread::new(py))
                {
                    let answered = (request.finish(py), result.map(|outcome| (0, outcome)));
                    return admit(py, Shape::One, self.locks, self.options.mode, purpose, answered)
                        .map(|(_, state)| Begun::Inside(state));
                }
            }
        }
        Waiter::new(py, self, library, Purpose::Enter(entrant.clone_ref(py))).map(Begun::Waits)
    }

    /// The first step of a wait from inside its one region.
    #[cold]
    fn step_out(self, py: Python<'_>, library: Library, hold: Hold) -> Fallible<Begun<'_>> {
        let (lock, options) = (&*self.locks[0], RawOptions { mode: hold.mode, ..self.options });
        let check = || lock.holds.is_inside(hold).filter(|&it| it).ok_or_else(not_inside);
        check()?;
        let request = self.request(0);
        let outer = TESTING.replace(lock);
        // SAFETY: the record shows that the caller holds the region, and the request is on it.
        let tested = unsafe { lock.memory.test_inside(&request, options) };
        TESTING.set(outer);
        check()?;
        if let Some(answer) = tested.map(|result| result.map(|outcome| (0, outcome))) {
            // SAFETY: it is this region's answer, and the caller is still inside.
            let ended = unsafe { Shape::One.conclude(py, self.locks, request.finish(py), answer) };
            return ended.map(|(_, state)| Begun::Inside(state));
        }
        methods::counted(py, || {
            let mut waiter =
                Waiter::new(py, Self { options, ..self }, library, Purpose::Resume(hold))?;
            let held = lock.holds.step_out(hold).ok_or_else(not_inside)?;
            // SAFETY: it is from this lock's record.
            let (left, delivered) =
                waiter.sleeper.with_waker(py, |_| unsafe { lock.give_up(py, held) });
            if let Err(error) = cpython::finally(py, left, delivered) {
                waiter.interrupt(py, error.into())?;
            }
            Ok(Begun::Waits(waiter))
        })
    }

    /// Takes all the steps for `greenlet`, and lets the others run between them. A switch moves this
    /// stack to the heap, which is sound because no region points into it.
    pub(super) fn switch<'py>(
        self,
        greenlet: &Caller<'py>,
        purpose: Purpose,
    ) -> Fallible<(usize, Object<'py>)> {
        let py = greenlet.object.py();
        methods::counted(py, move || {
            let mut waiter = match self.begin(py, greenlet.library, &purpose)? {
                Begun::Inside(state) => return Ok((0, state)),
                Begun::Waits(waiter) => waiter,
            };
            loop {
                let nap = match waiter.step(py)? {
                    Progress::Returns(given) => return Ok((waiter.chosen, given)),
                    Progress::Yields(nap) => nap,
                };
                if shutdown::is_finalizing() {
                    return waiter.give_up(py).and(Err(errors::at_shutdown().into()));
                }
                if let Err(thrown) = nap.call_method0(intern!(py, "sleep")) {
                    waiter.interrupt(py, thrown)?;
                }
            }
        })
    }
}

impl Waiter {
    fn new(
        py: Python<'_>,
        call: Call<'_>,
        library: Library,
        purpose: Purpose,
    ) -> Fallible<Box<Self>> {
        let Call { shape, conditions, .. } = call;
        let (sleeper, token) = (Sleeper::new(py, library)?, call.token.cloned());
        let locks: Arc<[_]> = call.locks.into();
        let request = |arm| {
            TaskRequest::of_task(
                Arc::clone(&locks),
                shape.region_of(arm),
                conditions[arm].clone_ref(py),
            )
        };
        let region = |arm| &*shape.of_arm(&locks, arm)[0].memory;
        let is_inside = matches!(purpose, Purpose::Resume(_));
        let plan = match shape {
            Shape::One if is_inside => Plan::BackInside(region(0), request(0)),
            Shape::One => Plan::One(region(0), request(0)),
            Shape::All => Plan::All(locks.iter().map(|lock| &*lock.memory).collect(), request(0)),
            Shape::AnyRegion | Shape::AnyGuard => {
                Plan::Any((0..conditions.len()).map(|arm| (region(arm), request(arm))).collect())
            }
        };
        let options = RawOptions {
            token: token.as_ref().map(CancelToken::raw),
            executor: sleeper.executor(),
            ..call.options
        };
        let is_brief = || options.end().remaining().is_some_and(|left| left < TIMER_RESOLUTION);
        let (owes_a_turn, mode) = (is_inside && is_brief(), options.mode);
        // SAFETY: the regions and the token are on the heap, and `locks` and `token` keep them until the
        // wait is over. Each request is on its regions, and owns what it uses.
        let wait = unsafe { TaskWait::new(plan, options, &host_for(py, &purpose)) };
        let wait = wait.map_err(|error| call::explain(error, &locks))?;
        Ok(Box::new(Self {
            owes_a_turn,
            pending: Some(wait),
            purpose,
            shape,
            arms: conditions.len(),
            chosen: 0,
            mode,
            locks,
            token,
            sleeper,
            put_off: None,
            generation: fork::generation(),
        }))
    }

    /// Enters if it can, and otherwise yields a nap. After an error, as after entering, it is over.
    pub(crate) fn step<'py>(&mut self, py: Python<'py>) -> Fallible<Progress<'py>> {
        loop {
            let error = match self.try_step(py) {
                Ok(step) => return Ok(step),
                Err(error) => PyErr::from(error),
            };
            // This is what a closed loop raises, and it would come again.
            if error.is_instance_of::<PyRuntimeError>(py) {
                self.give_up(py)?;
            }
            self.interrupt(py, error)?;
        }
    }

    fn try_step<'py>(&mut self, py: Python<'py>) -> Fallible<Progress<'py>> {
        self.sleeper.get_up(py)?;
        let is_valid = self.generation == fork::generation();
        let Some(wait) = self.pending.as_mut().filter(|_| is_valid) else {
            let why = "a task cannot go on waiting in the child of a fork, or after it gave up";
            return Err(PyRuntimeError::new_err(why).into());
        };
        if std::mem::take(&mut self.owes_a_turn) {
            return Ok(Progress::Yields(self.sleeper.nap(py, Some(Duration::ZERO), true)?));
        }
        let host = &host_for(py, &self.purpose);
        let (polled, delivered) = self.sleeper.with_waker(py, |waker| wait.poll(waker, host));
        let Poll::Ready(answer) = polled else {
            delivered?;
            host::check_interruption()?;
            let limit = wait.next_look().remaining();
            return Ok(Progress::Yields(self.sleeper.nap(py, limit, wait.is_coming_back())?));
        };
        let raised = answer.map_or(Ok(()), |(arm, _)| wait.request(arm).finish(py));
        let raised = cpython::finally(py, raised, delivered);
        let put_off = self.take_put_off(py).map_or(Ok(()), |it| Err(it.into()));
        let answered = (cpython::finally(py, raised, put_off), answer);
        // SAFETY: it is the answer of the poll that was just made.
        let admitted =
            unsafe { admit(py, self.shape, &self.locks, self.mode, &self.purpose, answered) };
        (self.pending, self.chosen) = (None, answer.map_or(0, |(arm, _)| arm));
        admitted.map(|(_, given)| Progress::Returns(given))
    }

    /// Ends the wait with `error`, which was thrown at the caller. But if the caller has a block to come
    /// back to, it goes on with its steps, and the last of those raises the error.
    pub(crate) fn interrupt(&mut self, py: Python<'_>, error: PyErr) -> Fallible<()> {
        let error = match self.take_put_off(py) {
            Some(first) if self.sleeper.library.first_stands(py, &first, &error) => first,
            Some(first) => cpython::chain(py, first.into(), error.into()).into(),
            None => error,
        };
        if let (Some(wait), Purpose::Resume(hold)) = (&mut self.pending, &self.purpose)
            && self.generation == fork::generation()
            && self.locks[0].holds.is_inside(*hold) == Some(false)
        {
            wait.stop_waiting_for_guard(&Thread::new(py));
            self.put_off = Some(error.into_value(py));
            return Ok(());
        }
        cpython::finally(py, Err(error.into()), self.give_up(py))
    }

    fn take_put_off(&mut self, py: Python<'_>) -> Option<PyErr> {
        self.put_off.take().map(|error| PyErr::from_value(error.into_bound(py).into_any()))
    }

    /// Ends the wait for good. The collector may be doing this on any thread, so what it wakes rings the
    /// loop's bell.
    pub(crate) fn give_up(&mut self, py: Python<'_>) -> Fallible<()> {
        self.abandon(py);
        Ok(self.sleeper.get_up(py)?)
    }

    fn abandon(&mut self, py: Python<'_>) {
        match self.pending.take() {
            Some(wait) if self.generation != fork::generation() => std::mem::forget(wait),
            Some(mut wait) => wait.abandon(&Thread::new(py)),
            None => {}
        }
    }

    /// The core's queue shares the requests, but the collector may count them as ours: a coroutine gives
    /// up its wait when it is finalized, which is before anything is cleared.
    pub(crate) fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        if let Some(wait) = &self.pending {
            (0..self.arms).flat_map(|arm| wait.request(arm).references()).for_each(&mut *visit);
        }
        visit(self.purpose.reference());
        visit(self.put_off.as_ref().map(Py::as_any));
        self.sleeper.references().into_iter().for_each(visit);
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.pending.is_some() {
            methods::attached(|py| self.abandon(py));
        }
    }
}

fn host_for<'py>(py: Python<'py>, purpose: &Purpose) -> Thread<'py> {
    let (kind, name) = purpose.kind_and_name();
    Thread::running(py, (kind == Kind::Greenlet).then_some(name))
}

#[cold]
fn not_inside() -> Raised {
    errors::not_held("wait_async() works").into()
}

/// Records a task or a greenlet that is inside, and gives it what it came for, or the reason why not.
///
/// # Safety
///
/// `answered` has what the guards raised, and what the core has just said of a task's wait for `locks`
/// in `mode`.
#[inline(always)]
unsafe fn admit<'py>(
    py: Python<'py>,
    shape: Shape,
    locks: &[Arc<Lock>],
    mode: Mode,
    purpose: &Purpose,
    (raised, answer): (Fallible<()>, Answer),
) -> Fallible<(usize, Object<'py>)> {
    let (kind, name) = purpose.kind_and_name();
    let is_task = kind == Kind::Task;
    // A wait from inside always comes back.
    let (entered, role) = match (purpose, answer) {
        (Purpose::Resume(hold), _) => (locks, hold.role),
        (Purpose::Enter(entrant), Ok((arm, Outcome::Inside))) => {
            (shape.of_arm(locks, arm), holds::role_in(entrant.block))
        }
        // SAFETY: the caller's promise.
        _ => return unsafe { shape.conclude(py, locks, raised, answer) },
    };
    // SAFETY: the caller's promise. A greenlet's holds are this thread's from here on.
    unsafe {
        for lock in entered.iter().filter(|_| !is_task) {
            lock.memory.take_from_task(mode, role);
            lock.memory.give_to_fiber(name);
        }
        let entrant = match purpose {
            Purpose::Enter(entrant) => entrant,
            &Purpose::Resume(hold)
                if locks[0].holds.come_back(&locks[0].memory, hold).is_some() =>
            {
                return shape.conclude(py, locks, raised, answer);
            }
            // Its block has ended meanwhile, so it only leaves.
            Purpose::Resume(_) => {
                let answered = (raised, Ok((0, Outcome::Inside)));
                return shape.admit(py, locks, (mode, is_task), answered, |_| Err(not_inside()));
            }
        };
        shape.admit(py, locks, (mode, is_task), (raised, answer), |entered| {
            let is_added = match entered {
                [only] if only.holds.add_usual_task(entrant, mode) => true,
                // No Python code runs after this test, so all of them are added or none.
                [_, _, ..] if entered.iter().any(|lock| lock.holds.has(py, entrant.name)) => false,
                _ => entered.iter().all(|it| it.holds.add(py, &it.memory, mode, entrant)),
            };
            if is_added { Ok(()) } else { Err(errors::task_reentry().into()) }
        })
    }
}
