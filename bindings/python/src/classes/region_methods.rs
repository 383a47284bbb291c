//! The methods of `Region`.

use std::ffi::CStr;
use std::slice;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyCapsule, PyDict};
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{Mode, Relation};

use super::arguments::{self, Limit, Limits};
use super::entry::Entry;
use super::region::Region;
use super::statements;
use crate::cpython::{Fallible, Object, methods};
use crate::guards::{self, Condition};
use crate::lock::{Lock, Shape};

const WHEN: &CStr =
    c"when($self, guard=None, *, timeout=None, deadline=None, token=None, nested=False)\n--\n\n\
    For `with` or `async with`: enter when `guard(state)` is true, and give the state.\n\n\
    With no guard it waits for the region only.";

/// Adds `when`, which is called too often to go through PyO3's wrappers.
pub(super) fn add_when(py: Python<'_>) -> PyResult<()> {
    methods::add(&py.get_type::<Region>(), c"when", WHEN, |given| {
        let [guard, timeout, deadline, token, nested] =
            given.optional(&[c"guard", c"timeout", c"deadline", c"token", c"nested"])?;
        let nested = nested.map_or(Ok(false), |nested| nested.extract())?;
        let region = given.this.cast::<Region>().map_err(PyErr::from)?.to_owned().unbind();
        let (timeout, deadline) = (timeout.as_deref(), deadline.as_deref());
        Region::when(region, guard.as_deref(), timeout, deadline, token.as_deref(), nested)?
            .into_pyobject(given.py())
    })
}

impl Region {
    #[inline(always)]
    fn when(
        slf: Py<Self>,
        guard: Option<&Object<'_>>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Entry> {
        let condition = Condition::guard(guard)?;
        Ok(Entry::new(slf, condition, Limits::new(timeout, deadline, token)?.nested(nested)))
    }

    fn keyed(
        slf: Py<Self>,
        key: &Object<'_>,
        relation: Relation,
        target: &Object<'_>,
        read: bool,
        limits: Limits,
    ) -> PyResult<Entry> {
        let condition = Condition::key(&slf.get().lock.memory, key, relation, target)?;
        let entry = Entry::new(slf, condition, limits);
        Ok(Entry { mode: if read { Mode::Read } else { Mode::Write }, ..entry })
    }
}

#[pymethods]
#[allow(clippy::too_many_arguments, reason = "each is one of Python's keywords")]
impl Region {
    #[new]
    #[pyo3(signature = (state=None, *, engine="relay", fair=false, name=None, invariant=None, counters=false))]
    fn new(
        py: Python<'_>,
        state: Option<Py<PyAny>>,
        engine: &str,
        fair: bool,
        name: Option<&str>,
        invariant: Option<Object<'_>>,
        counters: bool,
    ) -> PyResult<Self> {
        invariant.iter().try_for_each(|invariant| guards::callable(invariant, "invariant"))?;
        let state = state.unwrap_or_else(|| py.None()).into_bound(py);
        let region = arguments::new_region(engine, fair)?;
        Ok(Self { lock: Lock::new(region, state, name, invariant, counters) })
    }

    /// Use a `whenlock_t` that native code owns, given its address or a capsule named "whenlock_t".
    ///
    /// The native region must outlive the returned object, which keeps `handle` and `owner` alive
    /// for that purpose. `state` is what Python guards and bodies receive, typically a view of the
    /// native state. A wrong address can crash the process.
    #[staticmethod]
    #[pyo3(signature = (handle, state=None, *, owner=None))]
    #[allow(unsafe_code, reason = "as with `ctypes`, the Python caller answers for the address")]
    fn adopt<'py>(
        handle: Object<'py>,
        state: Option<Object<'py>>,
        owner: Option<Object<'py>>,
    ) -> PyResult<Self> {
        let state = state.unwrap_or_else(|| handle.py().None().into_bound(handle.py()));
        // SAFETY: the docstring passes the duty on.
        Ok(Self { lock: unsafe { Lock::adopt(handle, state, owner) }? })
    }

    /// Like `when`, but enter together with other readers, none of whom may change the state.
    ///
    /// Neither readers nor writers starve. The "rem" engine raises `Unsupported`.
    #[pyo3(signature = (guard=None, *, timeout=None, deadline=None, token=None, nested=false))]
    fn read(
        slf: Py<Self>,
        guard: Option<&Object<'_>>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Entry> {
        Ok(Entry { mode: Mode::Read, ..Self::when(slf, guard, timeout, deadline, token, nested)? })
    }

    /// Like `when`, but wait for the region only, and raise `GuardFalse` if the guard is false.
    #[pyo3(signature = (guard, *, timeout=None, deadline=None, token=None))]
    fn enter_if(
        slf: Py<Self>,
        guard: &Object<'_>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
    ) -> Fallible<Entry> {
        let condition = Condition { only_if: true, ..Condition::guard(Some(guard))? };
        Ok(Entry::new(slf, condition, Limits::new(timeout, deadline, token)?))
    }

    /// Like `when`, or `read`, for `key(state) == target`, both 64-bit integers.
    ///
    /// A leaver tests every distinct guard. Waiters on one key are indexed instead: the leaver calls
    /// the key once, and finds an eligible waiter in O(log n). Pass the same function, or the same
    /// lambda expression, from every waiter. On a `SharedRegion`, pass a `Field`.
    #[pyo3(signature = (key, target, *, read=false, timeout=None, deadline=None, token=None, nested=false))]
    fn when_equal(
        slf: Py<Self>,
        key: &Object<'_>,
        target: &Object<'_>,
        read: bool,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> PyResult<Entry> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested);
        Self::keyed(slf, key, Relation::Equal, target, read, limits)
    }

    /// Like `when_equal`, for `key(state) != target`.
    #[pyo3(signature = (key, target, *, read=false, timeout=None, deadline=None, token=None, nested=false))]
    fn when_not_equal(
        slf: Py<Self>,
        key: &Object<'_>,
        target: &Object<'_>,
        read: bool,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> PyResult<Entry> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested);
        Self::keyed(slf, key, Relation::NotEqual, target, read, limits)
    }

    /// Like `when_equal`, for `key(state) >= target`.
    #[pyo3(signature = (key, target, *, read=false, timeout=None, deadline=None, token=None, nested=false))]
    fn when_at_least(
        slf: Py<Self>,
        key: &Object<'_>,
        target: &Object<'_>,
        read: bool,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> PyResult<Entry> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested);
        Self::keyed(slf, key, Relation::AtLeast, target, read, limits)
    }

    /// Like `when_equal`, for `key(state) <= target`.
    #[pyo3(signature = (key, target, *, read=false, timeout=None, deadline=None, token=None, nested=false))]
    fn when_at_most(
        slf: Py<Self>,
        key: &Object<'_>,
        target: &Object<'_>,
        read: bool,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> PyResult<Entry> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested);
        Self::keyed(slf, key, Relation::AtMost, target, read, limits)
    }

    /// Enter when `guard(state)` is true, return `body(state)`, and leave.
    ///
    /// The body runs on the calling thread. No exception, not even one from a signal handler, can
    /// make this keep the region.
    #[pyo3(signature = (guard, body, *, timeout=None, deadline=None, token=None, nested=false))]
    fn run<'py>(
        slf: Py<Self>,
        guard: Option<&Object<'py>>,
        body: &Object<'py>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Object<'py>> {
        statements::run(Self::when(slf, guard, timeout, deadline, token, nested)?.call(), body)
    }

    /// `run` for a task. If the body returns an awaitable, that is awaited inside the region.
    #[pyo3(signature = (guard, body, *, timeout=None, deadline=None, token=None, nested=false))]
    fn run_async<'py>(
        slf: Py<Self>,
        guard: Option<&Object<'py>>,
        body: &Object<'py>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Object<'py>> {
        let entry =
            Self::when(slf, guard, timeout, deadline, token, nested)?.into_pyobject(body.py())?;
        statements::run_async(&entry, body)
    }

    /// Have `body(state)` run in the region, without waiting. This is how to give something back.
    ///
    /// If the region is free, the body runs now. Otherwise whoever is inside runs it on the way out, so
    /// it must be short and must not block. Your posts run in order, and before your next entry. It works
    /// from inside, from a finalizer, in a cancelled task, and after `close`.
    ///
    /// The body may replace `state`. Its exception, or an invariant that it breaks, goes to
    /// `sys.unraisablehook`. The "rem" engine and a `SharedRegion` raise `Unsupported`.
    fn post(slf: &Bound<'_, Self>, body: Object<'_>) -> Fallible<()> {
        slf.get().lock.post(slf.clone().into_any(), body)
    }

    /// From inside: step out until `guard(state)` is true, come back in, and return the state.
    ///
    /// It always comes back holding the region, whatever it raises. So it can return later than
    /// `timeout` while another thread is inside.
    #[pyo3(signature = (guard, *, timeout=None, deadline=None, token=None, nested=false))]
    fn wait<'py>(
        slf: Py<Self>,
        guard: &Object<'py>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Object<'py>> {
        Self::when(slf, Some(guard), timeout, deadline, token, nested)?.call().wait(guard.py())
    }

    /// `wait` for a task. It comes back holding the region even when the task is cancelled.
    #[pyo3(signature = (guard, *, timeout=None, deadline=None, token=None, nested=false))]
    fn wait_async<'py>(
        slf: Py<Self>,
        guard: &Object<'py>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<Object<'py>> {
        let entry = Self::when(slf, Some(guard), timeout, deadline, token, nested)?
            .into_pyobject(guard.py())?;
        statements::wait_async(&entry)
    }

    /// Wait until the guard of one of the `(guard, body)` pairs is true, and run exactly that body.
    ///
    /// Returns the pair's index and the body's value. Where several guards are true, none is starved,
    /// unless `ordered` asks for the first. It takes at most 1,048,576 pairs.
    #[pyo3(signature = (arms, *, ordered=false, timeout=None, deadline=None, token=None, nested=false))]
    fn choose<'py>(
        &self,
        arms: &Object<'py>,
        ordered: bool,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<(usize, Object<'py>)> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested).ordered(ordered);
        let (conditions, bodies) = arguments::pairs(arms)?;
        limits
            .call(Shape::AnyGuard, slice::from_ref(&self.lock), &conditions)
            .run(arms.py(), &bodies)
    }

    /// Make present and future waiters raise `Closed`. A running body finishes.
    ///
    /// It does not wait for that body. Closing twice, or from inside, is fine. With `drain=True`, a
    /// call whose guard is true still enters, and only one that would wait for its guard raises.
    #[pyo3(signature = (*, drain=false))]
    fn close(&self, py: Python<'_>, drain: bool) -> Fallible<()> {
        if drain {
            return self.lock.close_and_drain(py);
        }
        self.lock.memory.close();
        Ok(())
    }

    /// The state. It can be read inside the region, and replaced there by a writer.
    #[getter]
    fn state<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        self.lock.state(py)
    }

    #[setter]
    fn set_state(&self, state: Object<'_>) -> Fallible<()> {
        self.lock.set_state(state)
    }

    /// Whether `close` has been called.
    #[getter]
    fn closed(&self) -> bool {
        self.lock.memory.is_closed()
    }

    /// Whether anybody is inside. It may have changed by the time you look.
    #[getter]
    fn held(&self) -> bool {
        self.lock.memory.is_held()
    }

    /// Whether the calling thread, or the running task or greenlet, is inside.
    #[getter]
    fn held_by_me(&self, py: Python<'_>) -> Fallible<bool> {
        Ok(self.lock.callers_hold(py)?.is_some())
    }

    /// How many calls stand in line. It may have changed by the time you look.
    #[getter]
    fn waiting(&self) -> u32 {
        self.lock.memory.waiting()
    }

    /// "relay", "rem", or "shared".
    #[getter]
    fn engine(&self) -> String {
        self.lock.memory.engine_name().to_string_lossy().into_owned()
    }

    /// Whether waiters enter strictly in order of arrival.
    #[getter]
    fn fair(&self) -> bool {
        self.lock.memory.is_fair()
    }

    /// The name that it was given, if any.
    #[getter]
    fn name(&self) -> Option<&str> {
        self.lock.memory.name()
    }

    /// With `counters=True`, a dict of "entries", "sleeps" and "guard_calls" so far. Otherwise None.
    ///
    /// A sleep is a time that a call stood in line.
    #[getter]
    fn counters<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyDict>>> {
        let named = |n: whenlock::Counters| {
            [("entries", n.entries), ("sleeps", n.sleeps), ("guard_calls", n.guard_calls)]
        };
        self.lock.memory.counters().map(|counters| named(counters).into_py_dict(py)).transpose()
    }

    /// The holder, and each waiter with its thread, its guard's source and how long it has waited.
    ///
    /// It does not wait for the region. The text is for people, and may change between releases.
    fn dump(&self, py: Python<'_>) -> PyResult<String> {
        self.lock.dump(py)
    }

    /// The `whenlock_t *` for native code. Keep this object alive for as long as that code uses it.
    #[getter]
    fn address(&self) -> usize {
        self.lock.memory.address()
    }

    /// A capsule named "whenlock_t" that points to this region, and keeps it alive.
    fn capsule<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyCapsule>> {
        slf.get().lock.memory.capsule(slf.clone().into_any())
    }

    fn __repr__(&self) -> String {
        let title = self
            .name()
            .map_or_else(|| format!("at {:#x}", self.address()), |name| format!("{name:?}"));
        let status = if self.held() { "held" } else { "free" };
        let closed = if self.closed() { ", closed" } else { "" };
        format!(
            "<whenlock.Region {title}: {}, {status}, {} waiting{closed}>",
            self.engine(),
            self.waiting()
        )
    }

    fn __reduce__(&self) -> PyResult<()> {
        Err(PyTypeError::new_err(
            "cannot pickle or copy a Region, which belongs to the threads of one process: \
             use a SharedRegion between processes",
        ))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.lock.traverse(&visit)
    }

    fn __clear__(&self, py: Python<'_>) {
        self.lock.clear(py);
    }
}
