//! `Region`, and the objects that go with it.

mod arguments;
mod entry;
mod token;
pub(crate) mod with;

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyCapsule, PyDict};
use pyo3::{PyTraverseError, PyVisit};
use whenlock::raw::{MOST_REGIONS, Mode, Relation};

pub(crate) use self::arguments::{Limits, each_of};
pub(crate) use self::entry::Entry;
pub(crate) use self::token::CancelToken;
use crate::cpython::class::Contents;
use crate::cpython::{Fallible, Object};
use crate::lock::{self, Condition, Lock, Locks, Target};
use crate::loops::{Greenlet, running};

pub(crate) fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("Entry", entry::define(module.py())?)?;
    with::add_to_classes(module.py())
}

pub(crate) type Limit<'a, 'py> = Option<&'a Object<'py>>;

/// State that threads and tasks enter one at a time, each when its own guard is true.
///
///     jobs = Region(deque())
///     with jobs.when(lambda q: len(q) < 8) as q:
///         q.append(job)
///
/// A guard has no side effects, and reads only the state and values that stay fixed while it
/// waits. It may run many times, and on any thread that is using the region.
///
/// Waiting releases the GIL, and Ctrl-C interrupts it. Every way in raises `Closed` once the region
/// is closed, and `Deadlock` if the caller is already inside. It raises `Timeout` after
/// `timeout` seconds or at `deadline` on the clock of `time.monotonic`, and `Cancelled` when `token`
/// is. A timeout of 0 is a try. `nested=True` tells check mode that the call is meant to wait for
/// its guard from inside another region.
///
/// `engine` is "relay", or "rem" for Martin Rem's algorithm, in which every guard runs on its own
/// thread but every exit wakes every waiter. `name` appears in dumps and reports.
/// `invariant(state)` is checked when a writer's body ends, and raises `InvariantError` if it is
/// false. `counters` switches on the property of that name. A subclass passes these to `__new__`.
#[pyclass(frozen, generic, subclass, weakref, module = "whenlock")]
pub(crate) struct Region {
    pub(crate) lock: Arc<Lock>,
}

impl Region {
    /// The entry that `with region` stands for.
    #[inline(always)]
    pub(crate) fn plain_entry<'py>(this: &Object<'py>) -> Fallible<Object<'py>> {
        Self::when(with::as_region(this)?, None, None, None, None, false)?.into_pyobject(this.py())
    }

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
        let condition = Condition::key(&slf.get().lock, key, relation, target)?;
        let entry = Entry::new(slf, condition, limits);
        Ok(Entry { mode: if read { Mode::Read } else { Mode::Write }, ..entry })
    }
}

#[pymethods]
#[allow(clippy::too_many_arguments, reason = "each is one of Python's keywords")]
impl Region {
    #[new]
    #[pyo3(signature = (state=None, *, engine="relay", name=None, invariant=None, counters=false))]
    fn new(
        py: Python<'_>,
        state: Option<Py<PyAny>>,
        engine: &str,
        name: Option<&str>,
        invariant: Option<Object<'_>>,
        counters: bool,
    ) -> PyResult<Self> {
        invariant.iter().try_for_each(|invariant| lock::callable(invariant, "invariant"))?;
        let state = state.unwrap_or_else(|| py.None()).into_bound(py);
        Ok(Self { lock: Lock::new(state, arguments::engine(engine)?, name, invariant, counters) })
    }

    /// Use a `whenlock_t` that native code owns, given its address or a capsule named "whenlock_t".
    ///
    /// The native region must outlive the returned object, which keeps `handle` and `owner` alive
    /// for that purpose. `state` is what Python guards and bodies receive, typically a view of the
    /// native state. A wrong address can crash the process.
    #[staticmethod]
    #[pyo3(signature = (handle, state=None, *, owner=None))]
    fn adopt<'py>(
        handle: Object<'py>,
        state: Option<Object<'py>>,
        owner: Option<Object<'py>>,
    ) -> PyResult<Self> {
        let state = state.unwrap_or_else(|| handle.py().None().into_bound(handle.py()));
        Ok(Self { lock: Lock::adopt(handle, state, owner)? })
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
        Ok(Entry {
            only_if: true,
            ..Self::when(slf, Some(guard), timeout, deadline, token, false)?
        })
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
        Self::when(slf, guard, timeout, deadline, token, nested)?.run(body)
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
        running::run(&entry, &Entry::class().value_in(&entry)?.condition, body)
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
        Self::when(slf, Some(guard), timeout, deadline, token, nested)?.wait(guard.py())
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
        running::wait(&entry, &Entry::class().value_in(&entry)?.condition)
    }

    /// Wait until the guard of one of the `(guard, body)` pairs is true, and run exactly that body.
    ///
    /// Returns the pair's index and the body's value. Where several guards are true, none is starved.
    /// It takes at most 1,048,576 pairs.
    #[pyo3(signature = (arms, *, timeout=None, deadline=None, token=None, nested=false))]
    fn choose<'py>(
        &self,
        arms: &Object<'py>,
        timeout: Limit,
        deadline: Limit,
        token: Limit,
        nested: bool,
    ) -> Fallible<(usize, Object<'py>)> {
        let limits = Limits::new(timeout, deadline, token)?.nested(nested);
        let (py, arms) = (arms.py(), arguments::arms(arms)?);
        match Greenlet::calling(py, std::slice::from_ref(&self.lock))? {
            Some(greenlet) if arms.len() <= MOST_REGIONS => {
                let locks: Locks = arms.iter().map(|_| Arc::clone(&self.lock)).collect();
                let (conditions, bodies): (Vec<_>, Vec<_>) = arms.into_iter().unzip();
                greenlet.choose(Target::Any(&locks, &conditions), limits.bounds(), &bodies)
            }
            _ => self.lock.choose(py, &arms, limits.terms()),
        }
    }

    /// Make present and future waiters raise `Closed`. A running body finishes.
    ///
    /// It does not wait for that body. Closing twice, or from inside, is fine.
    fn close(&self) {
        self.lock.memory().close();
    }

    /// The state. It can be read inside the region, and replaced there by a writer.
    #[getter]
    fn state<'py>(&self, py: Python<'py>) -> Fallible<Object<'py>> {
        self.lock.state(py, &running::Running)
    }

    #[setter]
    fn set_state(&self, state: Object<'_>) -> Fallible<()> {
        self.lock.set_state(state, &running::Running)
    }

    /// Whether `close` has been called.
    #[getter]
    fn closed(&self) -> bool {
        self.lock.memory().is_closed()
    }

    /// Whether anybody is inside. It may have changed by the time you look.
    #[getter]
    fn held(&self) -> bool {
        self.lock.memory().is_held()
    }

    /// Whether the calling thread, or the running task or greenlet, is inside.
    #[getter]
    fn held_by_me(&self, py: Python<'_>) -> Fallible<bool> {
        self.lock.is_held_by_me(py, &running::Running)
    }

    /// How many calls stand in line. It may have changed by the time you look.
    #[getter]
    fn waiting(&self) -> u32 {
        self.lock.memory().waiting()
    }

    /// "relay", "rem", or "shared".
    #[getter]
    fn engine(&self) -> String {
        self.lock.memory().engine_name().to_string_lossy().into_owned()
    }

    /// The name that it was given, if any.
    #[getter]
    fn name(&self) -> Option<&str> {
        self.lock.memory().name()
    }

    /// With `counters=True`, a dict of "entries", "sleeps" and "guard_calls" so far. Otherwise None.
    ///
    /// A sleep is a time that a call stood in line.
    #[getter]
    fn counters<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyDict>>> {
        let named = |n: whenlock::Counters| {
            [("entries", n.entries), ("sleeps", n.sleeps), ("guard_calls", n.guard_calls)]
        };
        self.lock.memory().counters().map(|counters| named(counters).into_py_dict(py)).transpose()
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
        self.lock.memory().address()
    }

    /// A capsule named "whenlock_t" that points to this region, and keeps it alive.
    fn capsule<'py>(slf: &Bound<'py, Self>) -> PyResult<Bound<'py, PyCapsule>> {
        slf.get().lock.memory().capsule(slf.clone().into_any())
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
