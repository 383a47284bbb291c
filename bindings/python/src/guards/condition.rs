//! What a caller waits for, and the calls of users' guards, keys and bodies.

use pyo3::exceptions::{PyOverflowError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyTuple};
use whenlock::raw::{Goal, RawRegion, Relation};

use super::field::{self, Field};
use super::identity;
use crate::cpython::{Fallible, Object, calls};
use crate::errors;

/// Nothing, a guard, or a key with its target.
pub(crate) struct Condition {
    pub(crate) function: Option<Py<PyAny>>,
    pub(crate) goal: Goal,
    /// The offset, if the key is a [`Field`].
    pub(crate) field: Option<usize>,
    /// It fails if the guard is false, and does not wait for that.
    pub(crate) only_if: bool,
}

impl Condition {
    pub(crate) const ALWAYS: Self =
        Self { function: None, goal: Goal::Always, field: None, only_if: false };

    #[inline]
    pub(crate) fn guard(guard: Option<&Object<'_>>) -> Fallible<Self> {
        let Some(guard) = guard else { return Ok(Self::ALWAYS) };
        callable(guard, "guard")?;
        Ok(Self {
            function: Some(guard.clone().unbind()),
            goal: Goal::True,
            field: None,
            only_if: false,
        })
    }

    pub(crate) fn key(
        region: &RawRegion,
        key: &Object<'_>,
        relation: Relation,
        target: &Object<'_>,
    ) -> Fallible<Self> {
        callable(key, "key")?;
        let goal = Goal::Key(relation, integer(target, "the target")?);
        let field = key.cast::<Field>().ok().map(|field| field.get().offset);
        field.iter().try_for_each(|&offset| field::check_fit(offset, region))?;
        Ok(Self { function: Some(key.clone().unbind()), goal, field, only_if: false })
    }

    /// Call before handing the wait to a coroutine. That may run in another task, where the function
    /// that made a closure is not among the callers, and its variables could not be looked into.
    pub(crate) fn study_closure(&self, py: Python<'_>) {
        self.identity(py);
    }

    /// Two words that no other condition's function has while this one is alive.
    pub(crate) fn identity(&self, py: Python<'_>) -> [usize; 2] {
        self.function.as_ref().map_or([0, 0], |function| identity::of(function.bind(py)))
    }

    /// What its function has in common with those that differ only in what they have captured.
    pub(crate) fn code(&self, py: Python<'_>) -> usize {
        self.function.as_ref().map_or(0, |function| identity::code_of(function.bind(py)))
    }

    pub(crate) fn clone_ref(&self, py: Python<'_>) -> Self {
        Self { function: self.function.as_ref().map(|f| f.clone_ref(py)), ..*self }
    }

    /// The guard as 0 or 1, or the key.
    #[inline(always)]
    pub(crate) fn evaluate<'py>(&self, py: Python<'py>, state: &impl States<'py>) -> Fallible<i64> {
        let Some(function) = &self.function else { return Ok(1) };
        let function = function.bind(py);
        match self.goal {
            Goal::Key(..) => integer(&call(function, state, "key")?, "the key's result"),
            _ => is_true(function, state).map(i64::from),
        }
    }
}

/// Checks that `value`, which is the caller's `role`, can be called.
#[inline]
pub(crate) fn callable(value: &Object<'_>, role: &str) -> Fallible<()> {
    #[cold]
    fn refuse(value: &Object<'_>, role: &str) -> PyErr {
        PyTypeError::new_err(format!(
            "the {role} must be callable, not {}: pass a function of the state, as in `lambda state: ...`",
            errors::class_of(value)
        ))
    }
    if value.is_callable() { Ok(()) } else { Err(refuse(value, role).into()) }
}

/// [`callable`], for a caller who would not hear that it had returned a coroutine.
pub(crate) fn plain_function(value: &Object<'_>, role: &str) -> Fallible<()> {
    callable(value, role)?;
    if calls::is_async(value)? {
        let why = format!("nothing would await the {role}: write it with `def`, not `async def`");
        return Err(PyTypeError::new_err(why).into());
    }
    Ok(())
}

/// What a guard or a body is given: one region's state, or a tuple with that of each of several.
pub(crate) trait States<'py> {
    fn pass_to(&self, function: &Object<'py>) -> Fallible<Object<'py>>;
}

impl<'py> States<'py> for Object<'py> {
    #[inline(always)]
    fn pass_to(&self, function: &Object<'py>) -> Fallible<Object<'py>> {
        calls::call(function, self)
    }
}

impl<'py> States<'py> for Bound<'py, PyTuple> {
    fn pass_to(&self, function: &Object<'py>) -> Fallible<Object<'py>> {
        Ok(function.call1(self)?)
    }
}

/// `function(state)`, where `function` is the caller's `role`.
#[inline(always)]
pub(crate) fn call<'py>(
    function: &Object<'py>,
    state: &impl States<'py>,
    role: &str,
) -> Fallible<Object<'py>> {
    #[cold]
    fn refuse(coroutine: &Object<'_>, role: &str) -> PyResult<PyErr> {
        coroutine.call_method0("close")?;
        Ok(PyTypeError::new_err(format!(
            "the {role} returned a coroutine, which nothing would await: write it with `def`, not `async def`"
        )))
    }
    let result = state.pass_to(function)?;
    if calls::COROUTINE.is_type_of(&result) {
        return Err(refuse(&result, role)?.into());
    }
    Ok(result)
}

/// `bool(guard(state))`
#[inline(always)]
pub(crate) fn is_true<'py>(guard: &Object<'py>, state: &impl States<'py>) -> Fallible<bool> {
    let result = call(guard, state, "guard")?;
    Ok(result.is(PyBool::new(guard.py(), true)) || result.is_truthy()?)
}

#[inline]
fn integer(object: &Object<'_>, what: &str) -> Fallible<i64> {
    #[cold]
    fn explain(error: PyErr, object: &Object<'_>, what: &str) -> PyErr {
        if error.is_instance_of::<PyOverflowError>(object.py()) {
            PyOverflowError::new_err(format!(
                "{what} does not fit in a signed 64-bit integer: use a plain guard"
            ))
        } else if error.is_instance_of::<PyTypeError>(object.py()) {
            let class = errors::class_of(object);
            PyTypeError::new_err(format!("{what} must be an int, not {class}: use a plain guard"))
        } else {
            error
        }
    }
    object.extract().map_err(|error| explain(error, object, what).into())
}
