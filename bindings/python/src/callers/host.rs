//! What waiting means for a Python thread: the GIL, signals and the interpreter's exit.

use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use whenlock::raw::{Host, Locator, Runtime, Timeout};

use super::source_line;
use crate::cpython::{self, Fallible, calls, lock, methods, shutdown, threads};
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
    let hook = wrap_pyfunction!(before_exit, module)?;
    module.py().import("atexit")?.call_method1("register", (hook,)).map(drop)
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

/// Call in the child of a fork.
pub(crate) fn forget_other_threads() {
    threads::become_main();
    RESUMING.store(0, Relaxed);
}

/// Keeps an exception for the main thread to raise once the core is done.
pub(crate) fn interrupt(error: PyErr) {
    let earlier = lock(&INTERRUPTION).replace(error);
    INTERRUPTED.store(true, Relaxed);
    drop(earlier);
}

/// Raises what [`interrupt`] kept, if this is the main thread.
#[inline]
pub(crate) fn check_interruption() -> Fallible<()> {
    #[cold]
    fn take() -> Option<PyErr> {
        threads::is_known_as_main().then_some(())?;
        INTERRUPTED.store(false, Relaxed);
        lock(&INTERRUPTION).take()
    }
    if !INTERRUPTED.load(Relaxed) {
        return Ok(());
    }
    take().map_or(Ok(()), |error| Err(error.into()))
}

/// Runs `work`, which is no part of the call that an exception is being kept for, and must not raise it.
pub(crate) fn apart_from_interruption<R>(work: impl FnOnce() -> R) -> R {
    let earlier = check_interruption();
    let result = work();
    earlier.unwrap_or_else(|earlier| interrupt(earlier.into()));
    result
}

/// Attaches the calling thread to run `work`, unless the interpreter's exit could stop it there. That exit
/// waits for a native thread which has got this far.
pub(crate) fn from_any_thread(work: impl FnOnce(Python<'_>)) {
    let run = || methods::attached(|py| calls::apart_from_exception(py, || work(py)));
    if !threads::is_pythons() {
        // SeqCst: as in `will_resume`.
        RESUMING.fetch_add(1, SeqCst);
        (!shutdown::has_begun() && !shutdown::is_finalizing()).then(run);
        RESUMING.fetch_sub(1, SeqCst);
    } else if !shutdown::is_finalizing() || threads::is_known_as_main() {
        run();
    }
}

#[inline]
pub(crate) fn runtime() -> Runtime {
    Runtime(cpython::interpreter_id())
}

/// A thread that is attached to the interpreter, for the length of one call.
pub(crate) struct Thread<'py> {
    py: Python<'py>,
    /// The name of the greenlet that is calling, if one is.
    greenlet: Option<usize>,
    resuming: Cell<bool>,
    hears_signals: Cell<bool>,
    is_idle_and_alone: Cell<bool>,
}

impl<'py> Thread<'py> {
    #[inline]
    pub(crate) fn new(py: Python<'py>) -> Self {
        Self::running(py, None)
    }

    #[inline]
    pub(crate) fn running(py: Python<'py>, greenlet: Option<usize>) -> Self {
        Self {
            py,
            greenlet,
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
        Some(source_line::of_caller)
    }

    fn tells_holders_apart(&self) -> bool {
        true
    }

    fn fiber(&self) -> Option<usize> {
        self.greenlet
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
