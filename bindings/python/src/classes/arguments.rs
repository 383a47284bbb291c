//! Checks on what users pass, with errors that name the cause and the fix.

use std::sync::Arc;

use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use whenlock::Engine;
use whenlock::raw::{Deadline, RawOptions, RawRegion, Timeout};

use super::token::CancelToken;
use crate::cpython::{Fallible, Object, methods};
use crate::errors;
use crate::guards::{self, Condition};
use crate::lock::{Call, Lock, Shape};

/// So that an endless iterator is an error, and does not use up the memory.
const MOST_ARMS: usize = 1 << 20;

pub(super) type Limit<'a, 'py> = Option<&'a Object<'py>>;

pub(super) fn new_region(engine: &str, fair: bool) -> PyResult<RawRegion> {
    match (engine, fair) {
        ("relay", false) => Ok(RawRegion::new(Engine::Relay)),
        ("relay", true) => Ok(RawRegion::fair()),
        ("rem", false) => Ok(RawRegion::new(Engine::Rem)),
        ("rem", true) => Err(PyValueError::new_err(
            "the rem engine cannot be fair, since it keeps the paper's order: use the relay engine",
        )),
        _ => Err(PyValueError::new_err(format!(
            "unknown engine {engine:?}: use \"relay\" or \"rem\""
        ))),
    }
}

/// What ends a wait, and whether it is meant to be made from inside another region.
pub(super) struct Limits {
    timeout: Timeout,
    deadline: Deadline,
    token: Option<Py<CancelToken>>,
    nested: bool,
    /// For a choice.
    ordered: bool,
}

impl Limits {
    pub(super) const NONE: Self = Self {
        timeout: Timeout::NEVER,
        deadline: Deadline::NEVER,
        token: None,
        nested: false,
        ordered: false,
    };

    #[inline(always)]
    pub(super) fn new(
        timeout: Option<&Object<'_>>,
        deadline: Option<&Object<'_>>,
        token: Option<&Object<'_>>,
    ) -> Fallible<Self> {
        let mut limits = Self::NONE;
        if let Some(timeout) = timeout {
            limits.timeout = parse_timeout(timeout)?;
        }
        if let Some(deadline) = deadline {
            limits.deadline = parse_deadline(deadline)?;
        }
        if let Some(token) = token {
            limits.token = Some(parse_token(token)?);
        }
        Ok(limits)
    }

    #[inline(always)]
    pub(super) fn nested(self, nested: bool) -> Self {
        Self { nested, ..self }
    }

    pub(super) fn ordered(self, ordered: bool) -> Self {
        Self { ordered, ..self }
    }

    pub(super) fn are_none(&self) -> bool {
        self.timeout == Timeout::NEVER
            && self.deadline == Deadline::NEVER
            && self.token.is_none()
            && !self.nested
    }

    /// For the collector.
    pub(super) fn reference(&self) -> Option<&Py<PyAny>> {
        self.token.as_ref().map(Py::as_any)
    }

    #[inline]
    pub(super) fn release(self, py: Python<'_>) {
        self.token.into_iter().for_each(|token| token.drop_ref(py));
    }

    /// A call with these limits.
    #[inline(always)]
    pub(super) fn call<'a>(
        &'a self,
        shape: Shape,
        locks: &'a [Arc<Lock>],
        conditions: &'a [Condition],
    ) -> Call<'a> {
        Call { shape, locks, conditions, options: self.options(), token: self.token() }
    }

    #[inline]
    fn token(&self) -> Option<&whenlock::CancelToken> {
        self.token.as_ref().map(|token| &*token.get().token)
    }

    #[inline]
    pub(super) fn options(&self) -> RawOptions<'_> {
        let token = self.token().map(whenlock::CancelToken::raw);
        RawOptions {
            deadline: self.deadline,
            token,
            nested: self.nested,
            ordered: self.ordered,
            ..RawOptions::within(self.timeout)
        }
    }
}

/// The conversion saturates, and the largest value never expires.
fn from_seconds(seconds: f64) -> Timeout {
    Timeout::from_nanos((seconds * 1e9).ceil() as u64)
}

fn parse_timeout(value: &Object<'_>) -> PyResult<Timeout> {
    match seconds(value, "timeout")? {
        seconds if seconds >= 0.0 => Ok(from_seconds(seconds)),
        seconds => Err(PyValueError::new_err(format!(
            "timeout must be 0 or more seconds, or None for no limit, not {seconds}"
        ))),
    }
}

fn parse_deadline(value: &Object<'_>) -> PyResult<Deadline> {
    let (py, deadline) = (value.py(), seconds(value, "deadline")?);
    if deadline.is_nan() {
        return Err(PyValueError::new_err(
            "deadline must be in seconds of time.monotonic(), or None for no limit, not NaN",
        ));
    }
    Ok(from_seconds(deadline - monotonic(py)?).start())
}

fn monotonic(py: Python<'_>) -> PyResult<f64> {
    static TIME: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    let time = TIME.get_or_try_init(py, || py.import("time").map(Bound::unbind))?.bind(py);
    time.call_method0(intern!(py, "monotonic"))?.extract()
}

/// When a wait that starts now would end, on the clock of `time.monotonic`. It may be infinite.
pub(super) fn monotonic_end(
    timeout: Option<&Object<'_>>,
    deadline: Option<&Object<'_>>,
) -> PyResult<f64> {
    let deadline = deadline.map_or(Ok(f64::INFINITY), |it| seconds(it, "deadline"))?;
    let Some(timeout) = timeout else { return Ok(deadline) };
    Ok(deadline.min(monotonic(timeout.py())? + seconds(timeout, "timeout")?))
}

fn parse_token(value: &Object<'_>) -> PyResult<Py<CancelToken>> {
    match value.cast::<CancelToken>() {
        Ok(token) => Ok(token.clone().unbind()),
        Err(_) => Err(PyTypeError::new_err(format!(
            "token must be a CancelToken or None, not {}",
            errors::class_of(value)
        ))),
    }
}

fn seconds(value: &Bound<'_, PyAny>, name: &str) -> PyResult<f64> {
    match value.extract::<f64>() {
        Err(error) if error.is_instance_of::<PyOverflowError>(value.py()) => {
            methods::counted(value.py(), || drop(error));
            Ok(if value.gt(0)? { f64::INFINITY } else { f64::NEG_INFINITY })
        }
        Err(error) if error.is_instance_of::<PyTypeError>(value.py()) => {
            Err(PyTypeError::new_err(format!(
                "{name} must be a number of seconds, or None for no limit, not {}",
                errors::class_of(value)
            )))
        }
        other => other,
    }
}

/// Converts each of `items`, of which `call` takes from one to `most`. Each is one `noun`.
pub(super) fn each_of<'py, T>(
    items: &Object<'py>,
    (call, most, noun): (&str, usize, &str),
    mut convert: impl FnMut(Object<'py>) -> PyResult<T>,
) -> PyResult<Vec<T>> {
    // Not `collect`, which would trust the iterator's word for its length.
    let mut converted = Vec::new();
    for item in items.try_iter()? {
        let item = item?;
        if converted.len() == most {
            return Err(PyValueError::new_err(format!("{call}() takes at most {most} {noun}s")));
        }
        converted.push(convert(item)?);
    }
    if converted.is_empty() {
        return Err(PyValueError::new_err(format!("{call}() needs at least one {noun}")));
    }
    Ok(converted)
}

/// The guards and the bodies of a choice's `(guard, body)` pairs.
pub(super) fn pairs<'py>(pairs: &Object<'py>) -> PyResult<(Vec<Condition>, Vec<Object<'py>>)> {
    let pairs = each_of(pairs, ("choose", MOST_ARMS, "(guard, body) pair"), |pair| {
        let (guard, body) = (pair.extract::<(Option<Object<'py>>, Object<'py>)>())
            .map_err(|_| PyTypeError::new_err("each arm must be a (guard, body) tuple"))?;
        guards::callable(&body, "body")?;
        Ok((Condition::guard(guard.as_ref())?, body))
    })?;
    Ok(pairs.into_iter().unzip())
}
