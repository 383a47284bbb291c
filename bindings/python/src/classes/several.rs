//! `when_all` and `choose`, which name several regions. `whenlock/_several.py` has their signatures.

use std::collections::BTreeMap;
use std::sync::Arc;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use pyo3::{PyTraverseError, PyVisit, intern};
use whenlock::raw::MOST_REGIONS;

use super::arguments::{self, Limit, Limits};
use super::entry::Entry;
use super::region::Region;
use crate::callers::coroutines;
use crate::cpython::class::Contents;
use crate::cpython::{Fallible, Kept, Object};
use crate::errors::{self, Unsupported};
use crate::guards::{self, Condition};
use crate::lock::{Call, Lock, Shape};

/// A way into several regions together, made by `when_all`.
///
/// It does nothing until it is used in a `with` or `async with` statement, or by one of its methods.
/// It can be used any number of times, from any thread, and its timeout starts anew each time.
// A choice is one too, which no user sees. In `async with` that gives an index and a state.
#[pyclass(frozen, generic, name = "JointEntry", module = "whenlock")]
pub(crate) struct Several {
    shape: Shape,
    locks: Vec<Arc<Lock>>,
    /// They own the locks, as far as the collector knows.
    regions: Vec<Py<Region>>,
    conditions: Vec<Condition>,
    limits: Limits,
}

impl Several {
    fn new(
        call: &str,
        shape: Shape,
        regions: Vec<Py<Region>>,
        conditions: Vec<Condition>,
        limits: Limits,
    ) -> PyResult<Self> {
        let locks: Vec<_> = regions.iter().map(|region| Arc::clone(&region.get().lock)).collect();
        match locks.iter().position(|lock| lock.memory.engine_name() == c"shared") {
            None => Ok(Self { shape, locks, regions, conditions, limits }),
            Some(index) => Err(Unsupported::new_err(format!(
                "{call}() cannot wait for a SharedRegion, and has one at index {index}: \
                 enter that region by itself"
            ))),
        }
    }

    /// It comes with the arms' bodies.
    fn choice<'py>(
        call: &str,
        arms: &Object<'py>,
        limits: Limits,
    ) -> PyResult<(Self, Vec<Object<'py>>)> {
        let arms = arguments::each_of(arms, (call, MOST_REGIONS, "arm"), arm)?;
        let (regions, conditions, bodies) = arms.into_iter().collect();
        Ok((Self::new(call, Shape::AnyRegion, regions, conditions, limits)?, bodies))
    }

    pub(super) fn call(&self) -> Call<'_> {
        self.limits.call(self.shape, &self.locks, &self.conditions)
    }
}

#[pymethods]
impl Several {
    /// The regions that it leads into.
    #[getter]
    fn regions<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, &self.regions)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.regions.iter().try_for_each(|region| visit.call(region))?;
        self.conditions.iter().try_for_each(|condition| visit.call(&condition.function))?;
        visit.call(self.limits.reference())
    }
}

impl Drop for Several {
    fn drop(&mut self) {
        // A guard may be the next link of a long chain.
        self.conditions.drain(..).for_each(|condition| drop(condition.function.map(Kept::from)));
    }
}

#[pyfunction]
#[pyo3(name = "_when_all")]
pub(crate) fn when_all(
    regions: &Object<'_>,
    guard: Option<&Object<'_>>,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> PyResult<Several> {
    let regions = distinct(regions)?;
    let limits = Limits::new(timeout, deadline, token)?.nested(nested);
    Several::new("when_all", Shape::All, regions, vec![Condition::guard(guard)?], limits)
}

#[pyfunction]
#[pyo3(name = "_choose")]
pub(crate) fn choose<'py>(
    arms: &Object<'py>,
    ordered: bool,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> Fallible<(usize, Object<'py>)> {
    let limits = Limits::new(timeout, deadline, token)?.nested(nested);
    let (choice, bodies) = Several::choice("choose", arms, limits.ordered(ordered))?;
    choice.call().run(arms.py(), &bodies)
}

#[pyfunction]
#[pyo3(name = "_choose_async")]
pub(crate) fn choose_async<'py>(
    arms: &Object<'py>,
    ordered: bool,
    timeout: Limit,
    deadline: Limit,
    token: Limit,
    nested: bool,
) -> PyResult<Object<'py>> {
    let (py, limits) = (arms.py(), Limits::new(timeout, deadline, token)?.nested(nested));
    let (choice, bodies) = Several::choice("choose_async", arms, limits.ordered(ordered))?;
    choice.conditions.iter().for_each(|condition| condition.study_closure(py));
    coroutines(py)?.call_method1(intern!(py, "choose"), (choice, bodies))
}

/// `item`, which has to be a region. `what` says where it was found.
fn region(item: &Object<'_>, what: &str) -> PyResult<Py<Region>> {
    item.cast::<Region>().map(|region| region.clone().unbind()).map_err(|_| {
        PyTypeError::new_err(format!("{what} must be a Region, not {}", errors::class_of(item)))
    })
}

fn distinct(regions: &Object<'_>) -> PyResult<Vec<Py<Region>>> {
    if regions.is_instance_of::<Region>() {
        let why = "when_all() takes its regions in one list or tuple, as in `when_all([a, b])`";
        return Err(PyTypeError::new_err(why));
    }
    let regions = arguments::each_of(regions, ("when_all", MOST_REGIONS, "region"), |item| {
        region(&item, "each region of when_all()")
    })?;
    // Two objects can have adopted one native region.
    let mut seen = BTreeMap::new();
    for (index, region) in regions.iter().enumerate() {
        if let Some(first) = seen.insert(region.get().lock.memory.address(), index) {
            return Err(PyValueError::new_err(format!(
                "when_all() has the same region at index {first} and at index {index}: name each once"
            )));
        }
    }
    Ok(regions)
}

fn arm(arm: Object<'_>) -> PyResult<(Py<Region>, Condition, Object<'_>)> {
    let misshapen =
        || PyTypeError::new_err("each arm must be a tuple: (region, guard, body) or (entry, body)");
    let items: Vec<_> = arm.cast::<PyTuple>().map_err(|_| misshapen())?.iter().collect();
    let (region, condition, body) = match &items[..] {
        [first, guard, body] => {
            let region = region(first, "an arm's region")?;
            (region, Condition::guard(Some(guard).filter(|it| !it.is_none()))?, body)
        }
        [entry, body] => {
            let entry = Entry::class().find_in(entry).ok_or_else(misshapen)?;
            if !entry.is_plain() {
                return Err(PyValueError::new_err(
                    "an arm's entry cannot be a reader's, or have a timeout, deadline, token or nested: \
                     make it with when(), enter_if() or a keyed form, and give the limits to the whole choice",
                ));
            }
            (entry.region.clone_ref(arm.py()), entry.condition.clone_ref(arm.py()), body)
        }
        _ => return Err(misshapen()),
    };
    guards::callable(body, "body")?;
    Ok((region, condition, body.clone()))
}
