//! A region and its state.

#![allow(unsafe_code, reason = "threads share the state")]

use std::cell::UnsafeCell;

use crate::engines::Engine;
use crate::raw::{Native, RawRegion};
use crate::sys::atomics::const_fn;

/// State that threads enter one at a time, each when its own guard is true.
///
/// Every way in fails with [`Error::Closed`](crate::Error::Closed) once the region is closed, and with
/// [`Error::Deadlock`](crate::Error::Deadlock) if the calling thread is already inside. An error means that the body did
/// not run, and that the call does not hold the region.
#[repr(C)]
pub struct Region<T: ?Sized> {
    pub(crate) raw: RawRegion,
    pub(crate) state: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the state, as with a mutex.
unsafe impl<T: ?Sized + Send> Sync for Region<T> {}

impl<T> Region<T> {
    const_fn! {
        /// A region on the default engine.
        ///
        /// ```
        /// static JOBS: whenlock::Region<Vec<u32>> = whenlock::Region::new(Vec::new());
        /// ```
        pub fn new(state: T) -> Self {
            Self::with_engine(state, Engine::Relay)
        }
    }

    const_fn! {
        /// A region on the given engine.
        ///
        /// ```
        /// # use whenlock::{Engine, Region};
        /// assert_eq!(Region::with_engine(0, Engine::Rem).engine(), Engine::Rem);
        /// ```
        pub fn with_engine(state: T, engine: Engine) -> Self {
            Self { raw: RawRegion::new(engine), state: UnsafeCell::new(state) }
        }
    }

    const_fn! {
        /// A region whose waiters enter strictly in order of arrival, among those whose guards are true.
        /// A newcomer goes behind them, so no waiter misses a state that it waits for.
        ///
        /// That costs speed, since the region stands idle while each of them wakes. Nobody starves on
        /// an ordinary region either.
        ///
        /// ```
        /// static PERMITS: whenlock::Region<u32> = whenlock::Region::fair(10);
        /// assert!(PERMITS.is_fair());
        /// ```
        pub fn fair(state: T) -> Self {
            Self { raw: RawRegion::fair(), state: UnsafeCell::new(state) }
        }
    }

    /// The state, even if the region is closed.
    ///
    /// ```
    /// assert_eq!(whenlock::Region::new(7).into_inner(), 7);
    /// ```
    pub fn into_inner(self) -> T {
        self.state.into_inner()
    }
}

impl<T: ?Sized> Region<T> {
    /// Fails present and future waiters with [`Error::Closed`](crate::Error::Closed). A running body finishes, and this
    /// does not wait for it. Closing twice, or from inside, is fine.
    ///
    /// ```
    /// let jobs = whenlock::Region::new(Vec::<u32>::new());
    /// jobs.close();
    /// assert_eq!(jobs.enter().err(), Some(whenlock::Error::Closed));
    /// ```
    pub fn close(&self) {
        self.raw.close();
    }

    /// Closes the region, but lets what is left be taken. From now on a call whose guard is true still
    /// enters, and one that would have to wait for its guard gets [`Error::Closed`](crate::Error::Closed).
    /// A later [`close`](Self::close) keeps everybody out.
    ///
    /// ```
    /// let jobs = whenlock::Region::new(vec![7]);
    /// jobs.close_and_drain();
    /// let take = || jobs.when(|jobs| !jobs.is_empty()).map(|mut jobs| jobs.pop());
    /// assert_eq!((take(), take()), (Ok(Some(7)), Err(whenlock::Error::Closed)));
    /// ```
    pub fn close_and_drain(&self) {
        self.raw.close_and_drain(&Native);
    }

    /// Whether it was made by [`fair`](Region::fair).
    ///
    /// ```
    /// assert!(!whenlock::Region::new(()).is_fair());
    /// ```
    pub fn is_fair(&self) -> bool {
        self.raw.is_fair()
    }

    /// The state, through a borrow that proves nobody else is using the region.
    ///
    /// ```
    /// let mut count = whenlock::Region::new(0);
    /// *count.get_mut() += 1;
    /// ```
    pub fn get_mut(&mut self) -> &mut T {
        self.state.get_mut()
    }
}

impl<T: Default> Default for Region<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Region<T> {
    fn from(state: T) -> Self {
        Self::new(state)
    }
}
