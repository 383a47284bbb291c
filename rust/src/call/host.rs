//! The language runtime that a calling thread belongs to.

#![allow(unsafe_code, reason = "the trait is a promise that bindings make")]

use crate::wait::Timeout;

/// Names a runtime whose guards only its own threads can test, such as a Python interpreter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Runtime(pub usize);

impl Runtime {
    /// No runtime: native code, which any thread can run.
    pub const NATIVE: Self = Self(0);
}

/// Says where in a runtime's own code the calling thread is. It does not unwind, and is not called inside
/// [`Host::detached`].
pub type Locator = fn() -> String;

/// What the engines ask of the calling thread's runtime. The defaults describe a native thread.
///
/// # Safety
///
/// No method unwinds. `detached` calls its closure once, on the calling thread. Outside
/// `detached`, the thread is fit to evaluate the guards of `runtime`.
pub unsafe trait Host {
    /// The runtime whose guards this thread can test, besides native ones.
    #[inline]
    fn runtime(&self) -> Runtime {
        Runtime::NATIVE
    }

    /// For check mode's reports. Without one, they show the native stack.
    #[inline]
    fn locator(&self) -> Option<Locator> {
        None
    }

    /// Whether the runtime knows which of a thread's callers has that thread's hold. If so, it refuses
    /// re-entry itself, and a task may wait for a region that its own thread holds.
    #[inline]
    fn tells_holders_apart(&self) -> bool {
        false
    }

    /// A name for the calling fiber, such as a greenlet, if the thread has several. Check mode then
    /// follows each of them as it does a thread.
    #[inline]
    fn fiber(&self) -> Option<usize> {
        None
    }

    /// Runs native code that may block, with the runtime's own lock released.
    #[inline]
    fn detached<R>(&self, work: impl FnOnce() -> R) -> R {
        work()
    }

    /// Calls user code that belongs to `runtime`, if this thread can.
    #[inline]
    fn call_in<R>(&self, runtime: Runtime, code: impl FnOnce() -> R) -> Option<R> {
        if runtime == self.runtime() {
            Some(code())
        } else {
            // Native code may block on another region, whose holder may need the host's lock.
            (runtime == Runtime::NATIVE).then(|| self.detached(code))
        }
    }

    /// Asked inside `detached` by a thread that others now depend on: is it sure to get out of
    /// `detached`? If not, it passes its turn on first, and then checks for interrupts.
    #[inline]
    fn will_resume(&self) -> bool {
        true
    }

    /// How long the thread may wait before it next [checks](Self::check_interrupts). The argument
    /// says that it will also check as soon as it has handled a signal.
    #[inline]
    fn interrupt_interval(&self, _hears_signals: bool) -> Timeout {
        Timeout::NEVER
    }

    /// Lets the runtime do its own work, such as running signal handlers, while the thread neither
    /// holds the region nor stands in line for it. It keeps its seniority. Returning `false` ends
    /// the call with [`Outcome::Failed`](super::Outcome::Failed), unless it is on its way
    /// back from a wait from inside.
    #[inline]
    fn check_interrupts(&self) -> bool {
        true
    }
}

/// The host of a thread that belongs to no runtime.
pub struct Native;

// SAFETY: the defaults do nothing but call the closure.
unsafe impl Host for Native {}
