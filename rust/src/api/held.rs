//! Being inside a region: how a hold is taken, what it gives, and how it ends.

#![allow(unsafe_code, reason = "a hold gives access to the state")]

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::closures::{Caught, Guarded, broken_invariant};
use super::condition::{Condition, Options};
use super::region::Region;
use crate::call::Error;
use crate::raw::{Choice, Mode, Native, Outcome, RawOptions, Request, Role, Runtime};

/// Being inside a region. It dereferences to the state, and leaves the region when dropped.
///
/// Forgetting it is memory-safe, and keeps the region held for good.
#[must_use = "the region is left as soon as this is dropped"]
#[clippy::has_significant_drop]
pub struct Held<'r, T: ?Sized, A: Access = Thread<true>> {
    region: &'r Region<T>,
    /// Not `Send`, unless the holder is a task.
    access: PhantomData<(A, *const ())>,
}

/// Being inside together with other readers. It gives only `&T`.
pub type ReadHeld<'r, T> = Held<'r, T, Thread<false>>;
/// A task's [`Held`]. It may be kept across an await, and sent to another thread.
pub type AsyncHeld<'r, T> = Held<'r, T, Task<true>>;
/// A task's [`ReadHeld`].
pub type AsyncReadHeld<'r, T> = Held<'r, T, Task<false>>;

/// Who holds a region, and how. It is sealed, since nothing outside the crate can name it.
pub trait Access {
    const MODE: Mode;
    const IS_TASK: bool;
}

/// An [`Access`] that a thread may have to a `T`.
pub(super) trait ThreadAccess<T: ?Sized>: Access {}

impl<T: ?Sized> ThreadAccess<T> for Thread<true> {}
impl<T: ?Sized + Sync> ThreadAccess<T> for Thread<false> {}

/// An [`Access`] that may change the state.
pub trait Writes: Access {}

pub struct Thread<const WRITES: bool>;
pub struct Task<const WRITES: bool>;

impl<const WRITES: bool> Access for Thread<WRITES> {
    const MODE: Mode = if WRITES { Mode::Write } else { Mode::Read };
    const IS_TASK: bool = false;
}

impl<const WRITES: bool> Access for Task<WRITES> {
    const MODE: Mode = Thread::<WRITES>::MODE;
    const IS_TASK: bool = true;
}

impl Writes for Thread<true> {}
impl Writes for Task<true> {}

// SAFETY: a shared `Held` gives out only `&T`.
unsafe impl<T: ?Sized + Sync, A: Access> Sync for Held<'_, T, A> {}
// SAFETY: any thread may leave for a task, and a reader's `T` was `Sync` when it entered.
unsafe impl<T: ?Sized + Send, const WRITES: bool> Send for Held<'_, T, Task<WRITES>> {}

impl<'r, T: ?Sized, A: Access> Held<'r, T, A> {
    /// # Safety
    ///
    /// The caller has just entered `region`, as `A` says.
    pub(crate) unsafe fn new(region: &'r Region<T>) -> Self {
        Self { region, access: PhantomData }
    }

    #[inline]
    pub(super) fn when(
        region: &'r Region<T>,
        condition: Condition<T, impl FnMut(&T) -> bool + Send>,
        options: Options<'_>,
    ) -> Result<Self, Error>
    where
        A: ThreadAccess<T>,
    {
        let request = Guarded::new(&region.state, condition);
        // SAFETY: the request is on this region's state.
        let held = unsafe { Self::enter(region, &request, options, || request.panic.resume()) };
        // Dropping the guard may panic, and Rust would then leak a value that is being returned.
        drop(request);
        held
    }

    /// Also says which of `guards` was true.
    pub(super) fn when_any(
        region: &'r Region<T>,
        guards: &[&(dyn Fn(&T) -> bool + Sync)],
        options: Options<'_>,
    ) -> Result<(usize, Self), Error>
    where
        A: ThreadAccess<T>,
    {
        let panic = Caught::default();
        // SAFETY: the holder calls this, the guards are `Sync`, and their panics are caught.
        unsafe {
            let choice = Choice::new(guards.len(), options.0.ordered, Runtime::NATIVE, |arm| {
                panic.catch(|| guards[arm](&*region.state.get()))
            });
            let held = Self::enter(region, &choice, options, || panic.resume())?;
            Ok((choice.chosen(), held))
        }
    }

    /// `finish` resumes a panic of the request's guard.
    ///
    /// # Safety
    ///
    /// The request is on this region's state.
    #[inline]
    unsafe fn enter(
        region: &'r Region<T>,
        request: &impl Request,
        options: Options<'_>,
        finish: impl FnOnce(),
    ) -> Result<Self, Error>
    where
        A: ThreadAccess<T>,
    {
        let options = RawOptions { mode: A::MODE, ..options.0 };
        // SAFETY: the caller made the request for this region.
        let result = unsafe { region.raw.enter(request, Role::Entered, options, &Native) };
        // SAFETY: this thread has just entered.
        let held = (result == Ok(Outcome::Inside)).then(|| unsafe { Self::new(region) });
        finish();
        result.map(|_| held.expect("a guard fails only by panicking"))
    }
}

impl<T: ?Sized, const WRITES: bool> Held<'_, T, Thread<WRITES>> {
    /// Steps out of the region until `guard` is true, and comes back in.
    ///
    /// **It always comes back holding the region**: with an error too, and when the guard panics.
    /// Others may have changed the state meanwhile.
    ///
    /// ```
    /// let arrived = whenlock::Region::new(0);
    /// std::thread::scope(|threads| {
    ///     for _ in 0..3 {
    ///         threads.spawn(|| {
    ///             let mut held = arrived.enter().unwrap();
    ///             *held += 1;
    ///             held.wait(|arrived| *arrived == 3).unwrap();
    ///         });
    ///     }
    /// });
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Closed`].
    pub fn wait(&mut self, guard: impl FnMut(&T) -> bool + Send) -> Result<(), Error> {
        self.wait_with(Condition::guard(guard), Options::new())
    }

    /// [`wait`](Self::wait), with a timeout. After [`Error::Timeout`] the guard is false.
    ///
    /// Coming back waits for the region, so this can return late while another thread is inside.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let ready = whenlock::Region::new(false);
    /// let mut held = ready.enter()?;
    /// assert!(held.wait_for(|ready| *ready, Duration::from_millis(1)).is_err());
    /// *held = true; // still inside
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn wait_for(
        &mut self,
        guard: impl FnMut(&T) -> bool + Send,
        timeout: Duration,
    ) -> Result<(), Error> {
        self.wait_with(Condition::guard(guard), Options::new().timeout(timeout))
    }

    /// [`wait`](Self::wait), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// let flushed = Region::new(12);
    /// flushed.enter()?.wait_with(Condition::at_least(|at| *at, 10), Options::new())?;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn wait_with(
        &mut self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send>,
        options: Options<'_>,
    ) -> Result<(), Error> {
        let request = Guarded::new(&self.region.state, condition);
        // SAFETY: this thread holds the region, and `&mut self` ends all borrows of the state.
        let result = unsafe { self.region.raw.wait_inside(&request, options.0, &Native) };
        request.panic.resume();
        if result == Ok(Outcome::Broken) {
            broken_invariant();
        }
        result.map(drop)
    }
}

impl<T: ?Sized, A: Access> Deref for Held<'_, T, A> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: this thread holds the region.
        unsafe { &*self.region.state.get() }
    }
}

impl<T: ?Sized, A: Writes> DerefMut for Held<'_, T, A> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this thread holds the region, and re-entry is refused.
        unsafe { &mut *self.region.state.get() }
    }
}

impl<T: ?Sized, A: Access> Drop for Held<'_, T, A> {
    #[inline]
    fn drop(&mut self) {
        let raw = &self.region.raw;
        // SAFETY: the region is held as `A` says.
        if !unsafe {
            if A::IS_TASK { raw.leave_task(A::MODE, &Native) } else { raw.leave(A::MODE, &Native) }
        } {
            broken_invariant();
        }
    }
}

impl<T: ?Sized + fmt::Debug, A: Access> fmt::Debug for Held<'_, T, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
