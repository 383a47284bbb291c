//! A thread's ways into a region.

use std::time::Duration;

use super::closures::Delegated;
use super::condition::{Condition, Options};
use super::held::{Held, ReadHeld};
use super::region::Region;
use crate::call::Error;

impl<T: ?Sized> Region<T> {
    /// Enters with no guard, like locking a mutex.
    ///
    /// ```
    /// let count = whenlock::Region::new(0);
    /// *count.enter()? += 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn enter(&self) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::always(), Options::new())
    }

    /// [`enter`](Self::enter), with a timeout. Zero is a try.
    ///
    /// ```
    /// let count = whenlock::Region::new(0);
    /// *count.enter_for(std::time::Duration::ZERO)? += 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn enter_for(&self, timeout: Duration) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::always(), Options::new().timeout(timeout))
    }

    /// Enters when `guard` is true of the state.
    ///
    /// ```
    /// let stack = whenlock::Region::new(vec![1]);
    /// assert_eq!(stack.when(|s| !s.is_empty())?.pop(), Some(1));
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when(&self, guard: impl FnMut(&T) -> bool + Send) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::guard(guard), Options::new())
    }

    /// [`when`](Self::when), with a timeout. It returns on time even while another thread is
    /// inside. Zero is a try.
    ///
    /// ```
    /// # use {std::time::Duration, whenlock::{Error, Region}};
    /// let ready = Region::new(false);
    /// let entry = ready.when_for(|ready| *ready, Duration::from_millis(1));
    /// assert_eq!(entry.err(), Some(Error::Timeout));
    /// ```
    #[inline]
    pub fn when_for(
        &self,
        guard: impl FnMut(&T) -> bool + Send,
        timeout: Duration,
    ) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::guard(guard), Options::new().timeout(timeout))
    }

    /// Enters when `key(state) == target`. See [`Condition`] for why that beats a guard.
    ///
    /// ```
    /// let turn = whenlock::Region::new(7);
    /// *turn.when_equal(|turn| *turn, 7)? += 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when_equal(&self, key: fn(&T) -> i64, target: i64) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::equal(key, target), Options::new())
    }

    /// Enters when `key(state) >= target`.
    ///
    /// ```
    /// let free = whenlock::Region::new(8);
    /// *free.when_at_least(|free| *free, 3)? -= 3;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when_at_least(&self, key: fn(&T) -> i64, target: i64) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::at_least(key, target), Options::new())
    }

    /// Enters when `key(state) <= target`.
    ///
    /// ```
    /// let in_flight = whenlock::Region::new(0);
    /// *in_flight.when_at_most(|n| *n, 99)? += 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when_at_most(&self, key: fn(&T) -> i64, target: i64) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::at_most(key, target), Options::new())
    }

    /// Enters when `key(state) != target`.
    ///
    /// ```
    /// let (generation, seen) = (whenlock::Region::new(8), 7);
    /// assert_eq!(*generation.when_not_equal(|n| *n, seen)?, 8);
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when_not_equal(&self, key: fn(&T) -> i64, target: i64) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::not_equal(key, target), Options::new())
    }

    /// [`when`](Self::when), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use {std::time::Duration, whenlock::{Condition, Options, Region}};
    /// let turn = Region::new(7);
    /// let briefly = Options::new().timeout(Duration::from_secs(1));
    /// *turn.when_with(Condition::equal(|turn| *turn, 7), briefly)? += 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn when_with(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send>,
        options: Options<'_>,
    ) -> Result<Held<'_, T>, Error> {
        Held::when(self, condition, options)
    }

    /// Waits for the region but not for the guard, and fails if that is false.
    ///
    /// ```
    /// let stack = whenlock::Region::new(Vec::<u32>::new());
    /// assert_eq!(stack.enter_if(|s| !s.is_empty()).err(), Some(whenlock::Error::GuardFalse));
    /// ```
    pub fn enter_if(&self, guard: impl FnMut(&T) -> bool + Send) -> Result<Held<'_, T>, Error> {
        self.when_with(Condition::guard(guard), Options::new().only_if())
    }

    /// Enters when `guard` is true, together with other readers. Neither readers nor writers starve.
    ///
    /// ```
    /// let routes = whenlock::Region::new(vec!["/"]);
    /// assert_eq!(routes.read(|routes| !routes.is_empty())?[0], "/");
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] on [`Engine::Rem`](crate::Engine::Rem). A reader that enters again, to read or to write,
    /// gets [`Error::Deadlock`].
    pub fn read(&self, guard: impl FnMut(&T) -> bool + Send) -> Result<ReadHeld<'_, T>, Error>
    where
        T: Sync,
    {
        self.read_with(Condition::guard(guard), Options::new())
    }

    /// [`read`](Self::read), with a timeout.
    ///
    /// ```
    /// let ready = whenlock::Region::new(false);
    /// assert!(ready.read_for(|ready| *ready, std::time::Duration::ZERO).is_err());
    /// ```
    pub fn read_for(
        &self,
        guard: impl FnMut(&T) -> bool + Send,
        timeout: Duration,
    ) -> Result<ReadHeld<'_, T>, Error>
    where
        T: Sync,
    {
        self.read_with(Condition::guard(guard), Options::new().timeout(timeout))
    }

    /// [`read`](Self::read), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// let answer = Region::new(42);
    /// assert_eq!(*answer.read_with(Condition::always(), Options::new())?, 42);
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn read_with(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send>,
        options: Options<'_>,
    ) -> Result<ReadHeld<'_, T>, Error>
    where
        T: Sync,
    {
        Held::when(self, condition, options)
    }

    /// Enters when one of `guards` is true, and says which. Where several are, none is starved.
    /// With no guards it fails with [`Error::Invalid`].
    ///
    /// ```
    /// # use whenlock::{Options, Region};
    /// let queues = Region::new([vec![], vec!["job"]]);
    /// let (which, mut held) = queues.choose(&[&|q| !q[0].is_empty(), &|q| !q[1].is_empty()], Options::new())?;
    /// assert_eq!(held[which].pop(), Some("job"));
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub fn choose(
        &self,
        guards: &[&(dyn Fn(&T) -> bool + Sync)],
        options: Options<'_>,
    ) -> Result<(usize, Held<'_, T>), Error> {
        if guards.is_empty() {
            return Err(Error::Invalid);
        }
        Held::when_any(self, guards, options)
    }

    /// Runs `body` when `guard` is true, and returns its value.
    ///
    /// If this call has to wait, the thread that makes the guard true may run the body for it, which
    /// saves a context switch. So the body must be short, must not block, and must use nothing
    /// thread-local. After an error it has been dropped without running.
    ///
    /// ```
    /// let stack = whenlock::Region::new(vec![1]);
    /// assert_eq!(stack.delegate(|s| !s.is_empty(), |s| s.pop())?, Some(1));
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn delegate<R: Send>(
        &self,
        guard: impl FnMut(&T) -> bool + Send,
        body: impl FnOnce(&mut T) -> R + Send,
    ) -> Result<R, Error> {
        self.delegate_with(Condition::guard(guard), body, Options::new())
    }

    /// [`delegate`](Self::delegate), with a timeout. A body that has started is waited for.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let full = whenlock::Region::new(vec![1]);
    /// let mut item = Some(2); // borrowed by the body, so a timeout does not drop it
    /// let pushed = full.delegate_for(|s| s.is_empty(), |s| s.extend(item.take()), Duration::ZERO);
    /// assert!(pushed.is_err() && item == Some(2));
    /// ```
    #[inline]
    pub fn delegate_for<R: Send>(
        &self,
        guard: impl FnMut(&T) -> bool + Send,
        body: impl FnOnce(&mut T) -> R + Send,
        timeout: Duration,
    ) -> Result<R, Error> {
        self.delegate_with(Condition::guard(guard), body, Options::new().timeout(timeout))
    }

    /// [`delegate`](Self::delegate), with any [`Condition`] and [`Options`].
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// let count = Region::new(0);
    /// count.delegate_with(Condition::always(), |count| *count += 1, Options::new())?;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    #[inline]
    pub fn delegate_with<R: Send>(
        &self,
        condition: Condition<T, impl FnMut(&T) -> bool + Send>,
        body: impl FnOnce(&mut T) -> R + Send,
        options: Options<'_>,
    ) -> Result<R, Error> {
        Delegated::submit(self, condition, body, options)
    }
}
