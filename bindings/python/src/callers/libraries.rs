//! The libraries of event loops. Each has a row here, and a file in `python/whenlock` with the
//! functions that `_tasks.py` describes. That file is asked only once the program has imported the
//! library.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyString, PyWeakrefReference};
use whenlock::raw::{Executor, RawRegion};

use super::asyncio;
use super::wakeups::{self, Wakeups};
use crate::cpython::{Fallible, Object, calls, lock, modules};

struct Row {
    package: &'static str,
    file: &'static str,
    /// It runs greenlets, which sleep within a blocking call. Otherwise it runs tasks, which await.
    switches: bool,
}

/// The first to know the caller has it. In trio's guest mode asyncio has a loop, but no task.
const ROWS: [Row; 3] = [
    Row { package: "asyncio", file: "whenlock._asyncio", switches: false },
    Row { package: "trio", file: "whenlock._trio", switches: false },
    Row { package: "gevent", file: "whenlock._gevent", switches: true },
];

/// `whenlock/_tasks.py`
pub(crate) fn coroutines(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();

    Ok(MODULE.get_or_try_init(py, || py.import("whenlock._tasks").map(Bound::unbind))?.bind(py))
}

/// The number of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Library(pub(crate) usize);

impl Library {
    /// Where speed matters, this module takes a short way to what its file would say.
    pub(super) const ASYNCIO: Self = Self(0);

    /// Those that the program has imported, and that run greenlets or else tasks.
    pub(super) fn imported(py: Python<'_>, switches: bool) -> impl Iterator<Item = Self> {
        (0..ROWS.len()).map(Self).filter(move |library| {
            let row = &ROWS[library.0];
            let look_up = || modules::imported(&PyString::new(py, row.package));
            row.switches == switches
                && (library.slot().get(py).is_some() || look_up().is_ok_and(|it| it.is_some()))
        })
    }

    /// Whether there can be greenlets. Every blocking call asks this.
    #[inline(always)]
    pub(crate) fn any_switches(py: Python<'_>) -> bool {
        /// How many modules there were when the answer was last no. Relaxed: an old value costs only
        /// a look-up.
        static NONE_AMONG: AtomicUsize = AtomicUsize::new(0);

        #[cold]
        fn look(py: Python<'_>) -> bool {
            let (count, is_found) = (modules::count(py), Library::imported(py, true).count() > 0);
            NONE_AMONG.store(if is_found { 0 } else { count }, Relaxed);
            is_found
        }
        modules::count(py) != NONE_AMONG.load(Relaxed) && look(py)
    }

    fn slot(self) -> &'static PyOnceLock<Py<PyModule>> {
        static FILES: [PyOnceLock<Py<PyModule>>; ROWS.len()] =
            [const { PyOnceLock::new() }; ROWS.len()];

        &FILES[self.0]
    }

    pub(super) fn file(self, py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
        // An import runs Python code, which may ask again. So it is not made under the slot's lock.
        if self.slot().get(py).is_none() {
            _ = self.slot().set(py, py.import(ROWS[self.0].file)?.unbind());
        }
        Ok(self.slot().get(py).expect("it has been set").bind(py))
    }

    /// What its task awaits to take the steps of `wait`.
    #[inline]
    pub(crate) fn finish(self, wait: Object<'_>) -> Fallible<Object<'_>> {
        if self == Self::ASYNCIO {
            return Ok(wait);
        }
        let py = wait.py();
        Ok(calls::call_method(self.file(py)?, intern!(py, "finish"), Some(&wait))?)
    }

    /// Whether to raise `first` or `later`, when both came before a wait was back inside.
    pub(crate) fn first_stands(self, py: Python<'_>, first: &PyErr, later: &PyErr) -> bool {
        let both = (first.value(py), later.value(py));
        let answer = self.file(py).and_then(|it| it.call_method1("first_stands", both));
        answer.and_then(|answer| answer.is_truthy()).unwrap_or(false)
    }

    /// Those of its running loop, if that has them or is to `make` them.
    pub(super) fn wakeups(
        self,
        py: Python<'_>,
        make: bool,
    ) -> Fallible<Option<Bound<'_, Wakeups>>> {
        /// The last that were found for asyncio. No Python code runs under the lock.
        static LAST: Mutex<Option<Py<PyWeakrefReference>>> = Mutex::new(None);

        let ask = || -> PyResult<Option<Bound<'_, Wakeups>>> {
            Ok(self.file(py)?.call_method1(intern!(py, "wakeups"), (make,))?.cast_into().ok())
        };
        if self != Self::ASYNCIO {
            return Ok(ask()?);
        }
        let Some(event_loop) = asyncio::running_loop(py)? else { return Ok(None) };
        let known = lock(&LAST)
            .as_ref()
            .and_then(|weak| weak.bind(py).upgrade()?.cast_into::<Wakeups>().ok());
        if let Some(known) = known.filter(|known| event_loop.is(&*known.get().event_loop)) {
            return Ok(Some(known));
        }
        let Some(found) = ask()? else { return Ok(None) };
        let weak = PyWeakrefReference::new(&found)?.unbind();
        let earlier = lock(&LAST).replace(weak);
        earlier.into_iter().for_each(|weak| weak.drop_ref(py));
        Ok(Some(found))
    }

    /// The caller's loop, as far as that matters to `region`: a newcomer goes behind those of its loop
    /// that have been woken. The caller has just been found.
    #[inline]
    pub(crate) fn executor(self, py: Python<'_>, region: &RawRegion) -> Fallible<Executor> {
        if self == Self::ASYNCIO {
            return Ok(Executor(asyncio::LAST_LOOP.get()));
        }
        let found = if region.waiting() == 0 { None } else { self.wakeups(py, false)? };
        Ok(found.map_or(Executor::UNKNOWN, |wakeups| wakeups.get().executor()))
    }

    /// Runs `leave`, whatever else fails, and takes the short way to any task of the running loop that
    /// it wakes.
    #[inline]
    pub(crate) fn delivering<R>(
        self,
        py: Python<'_>,
        region: &RawRegion,
        leave: impl FnOnce() -> Fallible<R>,
    ) -> Fallible<R> {
        if region.waiting() == 0 {
            return leave();
        }
        // A block may end on another loop than it began on, or on none.
        let found = asyncio::running_loop(py).and_then(|_| self.executor(py, region));
        let own_loop = *found.as_ref().unwrap_or(&Executor::UNKNOWN);
        let (left, delivered) = wakeups::delivering(py, own_loop, leave);
        delivered.and(left).and_then(|left| found.map(|_| left))
    }
}
