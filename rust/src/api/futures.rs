//! Entering from an async task.

#![allow(unsafe_code, reason = "the promises that a task's entry asks for")]

use std::future::poll_fn;

use super::closures::Guarded;
use super::condition::{Condition, Options};
use super::held::{Access, AsyncHeld, AsyncReadHeld, Held};
use super::region::Region;
use crate::call::Error;
use crate::raw::{FutureWait, Native, Outcome, Plan, RawOptions};

/// These futures need no particular runtime, and can be dropped at any point. They take no time limit:
/// use the runtime's own timeout. A guard is `'static` because other threads may go on testing it
/// after its future has been forgotten.
///
/// They are served in order, and woken one at a time. One that is woken and not polled holds the others
/// up for a tenth of a second at most: a thread, which runs only while it is needed, sees to that.
///
/// A task cannot be told from another, so one that enters a region twice waits for itself.
impl<T: ?Sized> Region<T> {
    /// Enters when `guard` is true, without blocking the thread. The body may await.
    ///
    /// ```
    /// # futures_executor::block_on(async {
    /// let stack = whenlock::Region::new(vec![1]);
    /// assert_eq!(stack.when_async(|s| !s.is_empty()).await?.pop(), Some(1));
    /// # Ok::<(), whenlock::Error>(()) }).unwrap();
    /// ```
    pub async fn when_async(
        &self,
        guard: impl FnMut(&T) -> bool + Send + 'static,
    ) -> Result<AsyncHeld<'_, T>, Error> {
        self.when_async_with(Condition::guard(guard), Options::new()).await
    }

    /// [`when_async`](Self::when_async), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// # futures_executor::block_on(async {
    /// let turn = Region::new(7);
    /// *turn.when_async_with(Condition::equal(|turn| *turn, 7), Options::new()).await? += 1;
    /// # Ok::<(), whenlock::Error>(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] on [`Engine::Rem`](crate::Engine::Rem), and if the options or their
    /// token have a time limit.
    pub async fn when_async_with(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send + 'static>,
        options: Options<'_>,
    ) -> Result<AsyncHeld<'_, T>, Error> {
        self.enter_as_task(condition, options).await
    }

    /// [`when_async_with`](Self::when_async_with), in read mode.
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// # futures_executor::block_on(async {
    /// let answer = Region::new(42);
    /// assert_eq!(*answer.read_async_with(Condition::always(), Options::new()).await?, 42);
    /// # Ok::<(), whenlock::Error>(()) }).unwrap();
    /// ```
    pub async fn read_async_with(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send + 'static>,
        options: Options<'_>,
    ) -> Result<AsyncReadHeld<'_, T>, Error>
    where
        T: Sync,
    {
        self.enter_as_task(condition, options).await
    }

    async fn enter_as_task<A: Access>(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send + 'static>,
        options: Options<'_>,
    ) -> Result<Held<'_, T, A>, Error> {
        let options = RawOptions { mode: A::MODE, ..options.for_future()? };
        let mut wait = {
            let request = Guarded::new(&self.state, condition);
            // SAFETY: the request is on this region's state.
            if let Some(result) = unsafe { self.raw.try_enter_task(&request, options, &Native) } {
                // SAFETY: it is this region's result.
                return unsafe { self.conclude(result, move || request.panic.resume()) };
            }
            // SAFETY: as above, and the guard is `Send` and `'static`.
            unsafe { FutureWait::new(Plan::One(&self.raw, request), options) }?
        };
        let result = poll_fn(|cx| wait.poll(cx.waker())).await.map(|(_, outcome)| outcome);
        // SAFETY: it is this region's result.
        unsafe { self.conclude(result, move || { wait }.request(0).panic.resume()) }
    }

    /// `finish` resumes a panic of the guard, and drops the guard, which may panic too.
    ///
    /// # Safety
    ///
    /// `result` is what this region has just told the task.
    unsafe fn conclude<A: Access>(
        &self,
        result: Result<Outcome, Error>,
        finish: impl FnOnce(),
    ) -> Result<Held<'_, T, A>, Error> {
        // SAFETY: the task has just entered.
        let held = (result == Ok(Outcome::Inside)).then(|| unsafe { Held::new(self) });
        finish();
        result.map(|_| held.expect("a guard fails only by panicking"))
    }
}
