//! A cancel token that is shared and freed like any other value.

#![allow(unsafe_code, reason = "tokens point to each other")]

use std::fmt;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::raw::{Deadline, RawToken, Timeout};

/// Ends any number of waits, on any number of regions, from any thread.
///
/// Once it is cancelled, calls that have it in their [`Options`](crate::Options) fail with
/// [`Error::Cancelled`](crate::Error::Cancelled), even if they could enter. Clones are the same token.
///
/// ```
/// use whenlock::{CancelToken, Condition, Error, Options, Region};
///
/// let (ready, stop) = (Region::new(false), CancelToken::new());
/// std::thread::scope(|threads| {
///     threads.spawn(|| stop.cancel());
///     let entry = ready.when_with(Condition::guard(|ready| *ready), Options::new().token(&stop));
///     assert_eq!(entry.err(), Some(Error::Cancelled));
/// });
/// ```
#[derive(Clone)]
pub struct CancelToken(Arc<Family>);

/// The raw token has a box of its own, because its parent points to it until it is retired.
struct Family {
    raw: NonNull<RawToken>,
    parent: Option<CancelToken>,
    /// The raw token's is on another clock, from which an `Instant` would not come back the same.
    deadline: Option<Instant>,
}

// SAFETY: it owns a `RawToken`, which is both.
unsafe impl Send for Family {}
// SAFETY: as above.
unsafe impl Sync for Family {}

impl CancelToken {
    /// A token that only [`cancel`](Self::cancel) cancels.
    ///
    /// ```
    /// assert!(!whenlock::CancelToken::new().is_cancelled());
    /// ```
    pub fn new() -> Self {
        Self::ending(None, None)
    }

    /// A token that also cancels itself at `deadline`.
    ///
    /// ```
    /// assert!(whenlock::CancelToken::until(std::time::Instant::now()).is_cancelled());
    /// ```
    pub fn until(deadline: Instant) -> Self {
        Self::ending(None, Some(deadline))
    }

    /// A token that is cancelled with this one, and can be cancelled alone.
    ///
    /// ```
    /// let server = whenlock::CancelToken::new();
    /// let request = server.child();
    /// server.cancel();
    /// assert!(request.is_cancelled());
    /// ```
    pub fn child(&self) -> Self {
        Self::ending(Some(self), None)
    }

    /// A [`child`](Self::child) that also cancels itself at `deadline`.
    ///
    /// ```
    /// let server = whenlock::CancelToken::new();
    /// let request = server.child_until(std::time::Instant::now());
    /// assert!(request.is_cancelled() && !server.is_cancelled());
    /// ```
    pub fn child_until(&self, deadline: Instant) -> Self {
        Self::ending(Some(self), Some(deadline))
    }

    /// Cancels this token and its descendants, for good.
    ///
    /// ```
    /// let token = whenlock::CancelToken::new();
    /// token.cancel();
    /// assert!(token.is_cancelled());
    /// ```
    pub fn cancel(&self) {
        self.raw().cancel();
    }

    /// Whether it has been cancelled, or its deadline has passed.
    ///
    /// ```
    /// assert!(!whenlock::CancelToken::new().is_cancelled());
    /// ```
    pub fn is_cancelled(&self) -> bool {
        self.raw().is_cancelled()
    }

    /// When it cancels itself: at the earliest of its own deadline and its ancestors'.
    ///
    /// ```
    /// let end = std::time::Instant::now();
    /// assert_eq!(whenlock::CancelToken::until(end).child().deadline(), Some(end));
    /// ```
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline
    }

    /// Blocks the thread until the token is cancelled.
    ///
    /// ```
    /// let stop = whenlock::CancelToken::new();
    /// std::thread::scope(|threads| {
    ///     threads.spawn(|| stop.cancel());
    ///     stop.wait();
    /// });
    /// ```
    pub fn wait(&self) {
        self.sleep(Deadline::NEVER);
    }

    /// Blocks the thread for `timeout`, or until the token is cancelled, and says whether it is.
    ///
    /// ```
    /// let stop = whenlock::CancelToken::new();
    /// while !stop.wait_for(std::time::Duration::from_millis(1)) {
    ///     stop.cancel(); // or some work to do every millisecond
    /// }
    /// ```
    pub fn wait_for(&self, timeout: Duration) -> bool {
        self.sleep(Timeout::from(timeout).start())
    }

    /// [`wait_for`](Self::wait_for) with a deadline.
    ///
    /// ```
    /// assert!(!whenlock::CancelToken::new().wait_until(std::time::Instant::now()));
    /// ```
    pub fn wait_until(&self, deadline: Instant) -> bool {
        self.sleep(deadline.into())
    }

    fn sleep(&self, deadline: Deadline) -> bool {
        self.raw().sleep(deadline);
        self.is_cancelled()
    }

    fn ending(parent: Option<&Self>, own: Option<Instant>) -> Self {
        let earliest = own.into_iter().chain(parent.and_then(Self::deadline)).min();
        Self::build(parent, own.map_or(Deadline::NEVER, Deadline::from), earliest)
    }

    /// For a binding, which has no `Instant`s, and reads the deadline from the raw token.
    #[doc(hidden)]
    pub fn from_parts(parent: Option<&Self>, deadline: Deadline) -> Self {
        Self::build(parent, deadline, None)
    }

    fn build(parent: Option<&Self>, deadline: Deadline, instant: Option<Instant>) -> Self {
        let raw = NonNull::from(Box::leak(Box::new(RawToken::new(deadline))));
        if let Some(parent) = parent {
            // SAFETY: the token is new, and it keeps its parent until it is retired.
            unsafe { RawToken::nest(raw, parent.raw()) };
        }
        Self(Arc::new(Family { raw, parent: parent.cloned(), deadline: instant }))
    }

    #[doc(hidden)]
    pub fn raw(&self) -> &RawToken {
        // SAFETY: it is freed only with the family.
        unsafe { self.0.raw.as_ref() }
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        // SAFETY: this is the last use. Only a forgotten future can still be listening, and then
        // the token leaks with it, and keeps its parent.
        unsafe {
            if !RawToken::retire(self.raw) {
                return std::mem::forget(self.parent.take());
            }
            drop(Box::from_raw(self.raw.as_ptr()));
        }
        // Each ancestor is dropped while this loop still has the next, so a long line of them
        // cannot overflow the stack.
        let mut parent = self.parent.take();
        while let Some(family) = parent.and_then(|token| Arc::into_inner(token.0)) {
            parent = family.parent.clone();
        }
    }
}

impl Default for CancelToken {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for CancelToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CancelToken").field("cancelled", &self.is_cancelled()).finish()
    }
}
