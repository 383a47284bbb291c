//! A thread's ways into and out of a region.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use whenlock::Error;
use whenlock::raw::{Choice, Mode, Outcome, Request, Role, Terms};

use crate::arguments::{self, Object};
use crate::condition::{Attempt, Condition};
use crate::errors::Fallible;
use crate::interpreter::{self, Thread};
use crate::region::Region;
use crate::{calls, errors, invariant};

/// Enters, and returns the state.
#[inline(always)]
pub(crate) fn enter(
    py: Python<'_>,
    region: &Region,
    condition: &Condition,
    role: Role,
    terms: Terms<'_>,
) -> Fallible<Py<PyAny>> {
    let attempt = Attempt::new(region, condition);
    // SAFETY: the attempt is on this region.
    unsafe { enter_with(py, region, &attempt, || attempt.finish(), role, terms) }
}

/// `finish` raises what the request's guard raised.
#[inline(always)]
unsafe fn enter_with(
    py: Python<'_>,
    region: &Region,
    request: &impl Request,
    finish: impl FnOnce() -> Fallible<()>,
    role: Role,
    terms: Terms<'_>,
) -> Fallible<Py<PyAny>> {
    if region.tasks.any_on_this_thread() {
        return Err(errors::blocking_on_loop().into());
    }
    // SAFETY: the caller made the request for this region, and this thread is attached.
    let result = unsafe { region.raw.enter(request, role, terms, &Thread::new(py)) };
    let state = conclude(py, region, finish(), result);
    if state.is_err() && result == Ok(Outcome::Inside) {
        // SAFETY: this thread has just entered.
        unsafe { leave(py, region, terms.mode) }?;
    }
    state
}

/// The state, or the most urgent reason why not.
#[inline(always)]
pub(crate) fn conclude(
    py: Python<'_>,
    region: &Region,
    guard: Fallible<()>,
    result: Result<Outcome, Error>,
) -> Fallible<Py<PyAny>> {
    interpreter::check_interruption()?;
    guard?;
    match result.map_err(|error| errors::from_core(error, &region.raw))? {
        // SAFETY: the caller holds the region.
        Outcome::Inside => unsafe { region.lend(py) },
        Outcome::Broken => Err(invariant::failure().into()),
        _ => unreachable!("Python delegates nothing, and a failure comes with an exception"),
    }
}

pub(crate) fn choose<'py>(
    region: &Region,
    arms: &Object<'py>,
    terms: Terms<'_>,
) -> Fallible<(usize, Object<'py>)> {
    let parse = |arm: PyResult<Object<'py>>| {
        let pair = arm?.extract::<(Option<Object<'py>>, Object<'py>)>();
        let (guard, body) =
            pair.map_err(|_| PyTypeError::new_err("each arm must be a (guard, body) tuple"))?;
        arguments::callable(&body, "body")?;
        Ok((Condition::guard(guard)?, body))
    };
    let (py, arms) = (arms.py(), arms.try_iter()?.map(parse).collect::<Fallible<Vec<_>>>()?);
    if arms.is_empty() {
        return Err(PyValueError::new_err("choose() needs at least one (guard, body) pair").into());
    }
    let attempts: Vec<_> =
        arms.iter().map(|(condition, _)| Attempt::new(region, condition)).collect();
    // SAFETY: the attempts are on this region, and keep their exceptions.
    unsafe {
        let choice = Choice::new(arms.len(), interpreter::runtime(), |arm| {
            attempts[arm].evaluate().map(|value| value != 0)
        });
        let state = enter_with(
            py,
            region,
            &choice,
            || attempts.iter().try_for_each(Attempt::finish),
            Role::Body,
            terms,
        )?;
        Ok((choice.chosen(), run_and_leave(region, &arms[choice.chosen()].1, state, terms.mode)?))
    }
}

#[inline(always)]
pub(crate) unsafe fn run_and_leave<'py>(
    region: &Region,
    body: &Object<'py>,
    state: Py<PyAny>,
    mode: Mode,
) -> Fallible<Object<'py>> {
    let py = body.py();
    let value = calls::call(body, &state, "body");
    // SAFETY: the caller entered, and a body cannot leave.
    let left = unsafe { leave(py, region, mode) };
    calls::release(state.into_bound(py));
    match (left, value) {
        (Err(later), Err(first)) => {
            let later = PyErr::from(later);
            later.set_context(py, Some(first.into()));
            Err(later.into())
        }
        (left, value) => left.and(value),
    }
}

/// The end of a `with` statement.
#[inline(always)]
pub(crate) fn exit<'py>(py: Python<'py>, region: &Region) -> Fallible<Object<'py>> {
    match region.raw.my_hold() {
        // SAFETY: this thread holds the region in this mode.
        Some((mode, Role::Entered)) => unsafe { leave(py, region, mode)? },
        hold => {
            // The child of a fork has the view of its parent's body, but not the region.
            if hold.is_none() {
                region.recall(py);
            }
            return Err(errors::not_held("__exit__ works").into());
        }
    }
    Ok(py.None().into_bound(py))
}

#[inline(always)]
unsafe fn leave(py: Python<'_>, region: &Region, mode: Mode) -> Fallible<()> {
    region.recall(py);
    // SAFETY: the caller holds the region.
    after_leaving(unsafe { region.raw.leave(mode, &Thread::new(py)) })
}

#[inline(always)]
pub(crate) fn after_leaving(invariant_held: bool) -> Fallible<()> {
    let checked = if invariant_held { Ok(()) } else { Err(invariant::failure().into()) };
    interpreter::check_interruption().and(checked)
}
