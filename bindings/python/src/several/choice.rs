//! `choose` and `choose_async`.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use whenlock::raw::MOST_REGIONS;

use super::parts::Parts;
use crate::cpython::class::{self, Class, Contents};
use crate::cpython::{self, Fallible, Object};
use crate::errors;
use crate::lock::{self, Condition, Target};
use crate::loops::{Greenlet, running};
use crate::region::{self, Entry, Limit, Limits, Region};

/// The arms of a choice, without their bodies. In `async with` it gives an index and a state.
pub(crate) struct Choice {
    pub(crate) parts: Parts,
    pub(crate) conditions: Vec<Condition>,
}

/// What `choose` in `whenlock/_several.py` does.
#[pyfunction]
#[pyo3(name = "_choose")]
pub(crate) fn choose<'py>(
    arms: &Object<'py>,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> Fallible<(usize, Object<'py>)> {
    let limits = Limits::new(timeout, deadline, token)?.nested(nested);
    let (Choice { parts, conditions }, bodies) = Choice::new("choose", arms, limits)?;
    let Parts { locks, limits, .. } = &parts;
    match Greenlet::calling(arms.py(), locks)? {
        None => locks.choose(arms.py(), &conditions, &bodies, limits.terms()),
        Some(greenlet) => {
            greenlet.choose(Target::Any(locks, &conditions), limits.bounds(), &bodies)
        }
    }
}

/// The same for `choose_async`.
#[pyfunction]
#[pyo3(name = "_choose_async")]
pub(crate) fn choose_async<'py>(
    arms: &Object<'py>,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> Fallible<Object<'py>> {
    let (py, limits) = (arms.py(), Limits::new(timeout, deadline, token)?.nested(nested));
    let (choice, bodies) = Choice::new("choose_async", arms, limits)?;
    choice.conditions.iter().for_each(|condition| condition.study_closure(py));
    let choice = class::instance(py, choice)?;
    Ok(running::coroutines(py)?.call_method1(intern!(py, "choose"), (choice, bodies))?)
}

impl Choice {
    /// It comes with the arms' bodies.
    fn new<'py>(
        call: &str,
        arms: &Object<'py>,
        limits: Limits,
    ) -> PyResult<(Self, Vec<Object<'py>>)> {
        let arms = region::each_of(arms, (call, MOST_REGIONS, "arm"), arm)?;
        let (regions, conditions, bodies) = arms.into_iter().collect();
        Ok((Self { parts: Parts::new(call, regions, limits)?, conditions }, bodies))
    }
}

fn arm(arm: Object<'_>) -> PyResult<(Py<Region>, Condition, Object<'_>)> {
    let misshapen =
        || PyTypeError::new_err("each arm must be a tuple: (region, guard, body) or (entry, body)");
    let items = arm.cast::<PyTuple>().map_err(|_| misshapen())?;
    let (region, condition) = match items.len() {
        3 => guarded(&items.get_item(0)?, &items.get_item(1)?)?,
        2 => {
            of_entry(arm.py(), Entry::class().find_in(&items.get_item(0)?).ok_or_else(misshapen)?)?
        }
        _ => return Err(misshapen()),
    };
    let body = items.get_item(items.len() - 1)?;
    lock::callable(&body, "body")?;
    Ok((region, condition, body))
}

fn guarded(region: &Object<'_>, guard: &Object<'_>) -> PyResult<(Py<Region>, Condition)> {
    let Ok(region) = region.cast::<Region>() else {
        let class = errors::class_of(region);
        return Err(PyTypeError::new_err(format!("an arm's region must be a Region, not {class}")));
    };
    Ok((region.clone().unbind(), Condition::guard(Some(guard).filter(|it| !it.is_none()))?))
}

fn of_entry(py: Python<'_>, entry: &Entry) -> PyResult<(Py<Region>, Condition)> {
    if !entry.is_plain() {
        return Err(PyValueError::new_err(
            "an arm's entry cannot be a reader's, come from enter_if, or have a timeout, deadline, \
             token or nested: make it with when() or a keyed form, and give the limits to the whole choice",
        ));
    }
    Ok((entry.region.clone_ref(py), entry.condition.clone_ref(py)))
}

impl Contents for Choice {
    fn class() -> &'static Class<Self> {
        static CLASS: Class<Choice> = Class::new();
        &CLASS
    }

    fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        self.parts.visit(visit);
        self.conditions.iter().for_each(|condition| visit(condition.function.as_ref()));
    }

    fn release(self, py: Python<'_>) {
        self.parts.release(py);
        let functions = self.conditions.into_iter().filter_map(|condition| condition.function);
        functions.for_each(|function| cpython::release(function.into_bound(py)));
    }
}
