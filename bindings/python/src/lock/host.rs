//! What waiting means for a Python thread: the GIL, signals, interpreter exit and fork.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;
use whenlock::raw::{Deadline, Host, Locator, RawToken, Runtime, Timeout};

use super::{greenlet_fork, place};
use crate::cpython::{self, Fallible, shutdown, threads};
use crate::errors;

/// How long the main thread waits before it looks for signals. Ctrl-C is promised within 100 ms.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(40);
/// The same where a signal ends the wait by itself. This is for one that comes just before the sleep
/// or goes to another thread, and for `_thread.interrupt_main`.
const MISSED_SIGNAL_INTERVAL: Duration = Duration::from_millis(80);
/// The same once it has been idle for that long, and there is no other thread.
const IDLE_INTERVAL: Duration = Duration::from_millis(500);
/// How often a daemon thread tries again once the interpreter has begun to exit. Nothing depends
/// on its value.
const EXIT_POLL: Duration = Duration::from_millis(1);

/// Threads that other waiters depend on, and that do not have the GIL back yet.
static RESUMING: AtomicUsize = AtomicUsize::new(0);

/// What a signal handler raised while the main thread was busy in the core.
static INTERRUPTION: Mutex<Option<PyErr>> = Mutex::new(None);
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub(crate) fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    py.import("atexit")?.call_method1("register", (wrap_pyfunction!(before_exit, module)?,))?;
    if let Some(register) = py.import("os")?.getattr_opt("register_at_fork")? {
        let hooks = [("after_in_child", wrap_pyfunction!(after_fork, module)?)];
        register.call((), Some(&hooks.into_py_dict(py)?))?;
    }
    Ok(())
}

/// From here on no waiter is left depending on a daemon thread.
#[pyfunction]
fn before_exit(py: Python<'_>) {
    // SeqCst, with `will_resume`: either that sees the exit begin, or this sees its count.
    shutdown::begin(py);
    while RESUMING.load(SeqCst) != 0 {
        py.detach(|| thread::sleep(EXIT_POLL));
    }
}

#[pyfunction]
fn after_fork(py: Python<'_>) {
    threads::become_main();
    RESUMING.store(0, Relaxed);
    // SAFETY: Python runs this hook in the child, which has one thread.
    unsafe { greenlet_fork::reset(py) };
}

/// Keeps an exception for the main thread to raise once the core is done.
pub(super) fn interrupt(error: PyErr) {
    let earlier = INTERRUPTION.lock().unwrap_or_else(PoisonError::into_inner).replace(error);
    INTERRUPTED.store(true, Relaxed);
    drop(earlier);
}

/// For an exception that cannot be raised just now. On the main thread it may be a signal handler's,
/// and is raised at the next chance. Elsewhere it is only reported.
pub(crate) fn put_off(py: Python<'_>, error: PyErr) {
    if threads::is_main(py) { interrupt(error) } else { error.write_unraisable(py, None) }
}

/// Raises what [`interrupt`] kept, if this is the main thread.
#[inline]
pub(super) fn check_interruption() -> Fallible<()> {
    #[cold]
    fn take() -> Option<PyErr> {
        threads::is_known_as_main().then_some(())?;
        INTERRUPTED.store(false, Relaxed);
        INTERRUPTION.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
    if !INTERRUPTED.load(Relaxed) {
        return Ok(());
    }
    take().map_or(Ok(()), |error| Err(error.into()))
}

#[inline]
pub(super) fn runtime() -> Runtime {
    Runtime(cpython::interpreter_id())
}

/// Sleeps until `token` is cancelled, or until `end`.
pub(crate) fn sleep_on(py: Python<'_>, token: &RawToken, end: Deadline) -> Fallible<()> {
    let thread = Thread::new(py);
    while !token.is_cancelled() && end.remaining() != Some(Duration::ZERO) {
        thread.check_interrupts();
        check_interruption()?;
        let until = end.min(thread.interrupt_interval(false).start());
        thread.detached(|| token.sleep(until));
    }
    Ok(())
}

/// A thread that is attached to the interpreter, for the length of one call.
pub(super) struct Thread<'py> {
    py: Python<'py>,
    resuming: Cell<bool>,
    hears_signals: Cell<bool>,
    is_idle_and_alone: Cell<bool>,
}

impl<'py> Thread<'py> {
    #[inline]
    pub(super) fn new(py: Python<'py>) -> Self {
        Self {
            py,
            resuming: false.into(),
            hears_signals: false.into(),
            is_idle_and_alone: false.into(),
        }
    }

    fn tend_main_thread(&self) -> PyResult<()> {
        check_interruption()?;
        self.py.check_signals()?;
        if shutdown::is_finalizing() {
            return Err(errors::at_shutdown());
        }
        self.is_idle_and_alone.set(self.hears_signals.get() && threads::is_alone(self.py)?);
        Ok(())
    }
}

// SAFETY: nothing here unwinds, and outside `detached` the thread is attached.
unsafe impl Host for Thread<'_> {
    #[inline]
    fn runtime(&self) -> Runtime {
        runtime()
    }

    fn locator(&self) -> Option<Locator> {
        Some(place::of_caller)
    }

    fn detached<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the core touches no Python object while detached.
        let result = unsafe { threads::detach(self.py, work) };
        if self.resuming.replace(false) {
            RESUMING.fetch_sub(1, SeqCst);
        }
        result
    }

    fn will_resume(&self) -> bool {
        RESUMING.fetch_add(1, SeqCst);
        self.resuming.set(!shutdown::has_begun() || threads::is_known_as_main());
        if !self.resuming.get() {
            RESUMING.fetch_sub(1, SeqCst);
        }
        self.resuming.get()
    }

    /// The core asks this before every wait.
    fn interrupt_interval(&self, hears_signals: bool) -> Timeout {
        shutdown::protect_stack();
        if threads::is_main(self.py) {
            self.hears_signals.set(hears_signals);
            match (hears_signals, self.is_idle_and_alone.get()) {
                (false, _) => SIGNAL_INTERVAL.into(),
                (true, false) => MISSED_SIGNAL_INTERVAL.into(),
                (true, true) => IDLE_INTERVAL.into(),
            }
        } else if shutdown::has_begun() {
            Duration::ZERO.into()
        } else {
            Timeout::NEVER
        }
    }

    fn check_interrupts(&self) -> bool {
        if !threads::is_known_as_main() {
            if shutdown::has_begun() {
                self.py.detach(|| thread::sleep(EXIT_POLL));
            }
            return true;
        }
        self.tend_main_thread().map_err(interrupt).is_ok()
    }
}
