//! The arguments of the `_with` calls.

use std::fmt;
use std::time::{Duration, Instant};

use super::token::CancelToken;
use crate::call::Error;
use crate::raw::{Deadline, Executor, Goal, RawOptions, Relation, Timeout};

/// What to wait for: a guard, or a key that must compare with a target.
///
/// A leaver tests every distinct guard. Waiters on one key are indexed instead: the leaver
/// evaluates the key once, and finds an eligible waiter in O(log n). Keys are told apart by their
/// address, so pass the same function, or the same closure expression, from every waiter.
///
/// ```
/// use whenlock::{Condition, Options, Region};
///
/// let free_slots = Region::new(10);
/// let four_free = Condition::at_least(|free| *free, 4);
/// free_slots.delegate_with(four_free, |free| *free -= 4, Options::new())?;
/// assert_eq!(free_slots.into_inner(), 6);
/// # Ok::<(), whenlock::Error>(())
/// ```
pub struct Condition<T: ?Sized, G = fn(&T) -> bool>(pub(crate) Test<T, G>);

pub(crate) enum Test<T: ?Sized, G> {
    Always,
    Guard(G),
    Key(fn(&T) -> i64, Relation, i64),
    Field(FieldKey<T>, Relation, i64),
}

/// A key that is an integer at `offset` in a state of bytes.
pub(crate) struct FieldKey<T: ?Sized> {
    pub(crate) offset: usize,
    pub(crate) read: fn(&T, usize) -> i64,
    /// The integer's address, if that is known without holding the region, and otherwise 0.
    pub(crate) address: usize,
}

impl<T: ?Sized, G: FnMut(&T) -> bool + Send> Condition<T, G> {
    /// `guard(state)` is true.
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::guard(|n| *n > 0), Options::new()).is_ok());
    /// ```
    pub fn guard(guard: G) -> Self {
        Self(Test::Guard(guard))
    }

    /// The value that its [goal](Self::goal) is about.
    #[inline]
    pub(crate) fn evaluate(&mut self, state: &T) -> i64 {
        match &mut self.0 {
            Test::Always => 1,
            Test::Guard(guard) => guard(state).into(),
            Test::Key(key, ..) => key(state),
            Test::Field(key, ..) => (key.read)(state, key.offset),
        }
    }
}

impl<T: ?Sized> Condition<T> {
    /// Always true: wait for the region only.
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::always(), Options::new()).is_ok());
    /// ```
    pub fn always() -> Self {
        Self(Test::Always)
    }

    /// `key(state) == target`
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::equal(|n| *n, 7), Options::new()).is_ok());
    /// ```
    pub fn equal(key: fn(&T) -> i64, target: i64) -> Self {
        Self(Test::Key(key, Relation::Equal, target))
    }

    /// `key(state) >= target`
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::at_least(|n| *n, 5), Options::new()).is_ok());
    /// ```
    pub fn at_least(key: fn(&T) -> i64, target: i64) -> Self {
        Self(Test::Key(key, Relation::AtLeast, target))
    }

    /// `key(state) <= target`
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::at_most(|n| *n, 9), Options::new()).is_ok());
    /// ```
    pub fn at_most(key: fn(&T) -> i64, target: i64) -> Self {
        Self(Test::Key(key, Relation::AtMost, target))
    }

    /// `key(state) != target`
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// assert!(Region::new(7).when_with(Condition::not_equal(|n| *n, 6), Options::new()).is_ok());
    /// ```
    pub fn not_equal(key: fn(&T) -> i64, target: i64) -> Self {
        Self(Test::Key(key, Relation::NotEqual, target))
    }
}

impl<T: ?Sized, G> Condition<T, G> {
    #[inline]
    pub(crate) fn goal(&self) -> Goal {
        match self.0 {
            Test::Always => Goal::Always,
            Test::Guard(_) => Goal::True,
            Test::Key(_, relation, target) | Test::Field(_, relation, target) => {
                Goal::Key(relation, target)
            }
        }
    }
}

impl<T: ?Sized, G> fmt::Debug for Condition<T, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Condition").field(&self.goal()).finish()
    }
}

/// How to wait. The default waits for as long as it takes.
///
/// ```
/// use std::time::Duration;
/// use whenlock::{Condition, Error, Options, Region};
///
/// let turn = Region::new(0);
/// let briefly = Options::new().timeout(Duration::from_millis(1));
/// let entry = turn.when_with(Condition::equal(|turn| *turn, 7), briefly);
/// assert_eq!(entry.err(), Some(Error::Timeout));
/// ```
#[derive(Clone, Copy)]
#[must_use]
pub struct Options<'a>(pub(crate) RawOptions<'a>);

impl<'a> Options<'a> {
    /// No limit.
    #[inline]
    pub const fn new() -> Self {
        Self(RawOptions::within(Timeout::NEVER))
    }

    /// Gives up after `timeout`. Zero is a try, and a huge value never expires.
    ///
    /// ```
    /// # use {std::time::*, whenlock::*};
    /// # let (region, never) = (Region::new(()), Condition::guard(|()| false));
    /// let options = Options::new().timeout(Duration::ZERO);
    /// assert_eq!(region.when_with(never, options).err(), Some(Error::Timeout));
    /// ```
    #[inline]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(RawOptions { timeout: timeout.into(), ..self.0 })
    }

    /// Gives up at `deadline`. One that has passed is a try.
    ///
    /// ```
    /// # use {std::time::*, whenlock::*};
    /// # let (region, never) = (Region::new(()), Condition::guard(|()| false));
    /// let options = Options::new().deadline(Instant::now());
    /// assert_eq!(region.when_with(never, options).err(), Some(Error::Timeout));
    /// ```
    pub fn deadline(self, deadline: Instant) -> Self {
        Self(RawOptions { deadline: deadline.into(), ..self.0 })
    }

    /// Gives up with [`Error::Cancelled`](crate::Error::Cancelled) when `token` is cancelled.
    ///
    /// ```
    /// # use {std::time::*, whenlock::*};
    /// # let (region, never) = (Region::new(()), Condition::guard(|()| false));
    /// let stop = CancelToken::new();
    /// stop.cancel();
    /// let options = Options::new().token(&stop);
    /// assert_eq!(region.when_with(never, options).err(), Some(Error::Cancelled));
    /// ```
    pub fn token(self, token: &'a CancelToken) -> Self {
        Self(RawOptions { token: Some(token.raw()), ..self.0 })
    }

    /// Waits for the region but not for the guard, and fails with
    /// [`Error::GuardFalse`](crate::Error::GuardFalse) if that is false.
    ///
    /// ```
    /// # use {std::time::*, whenlock::*};
    /// # let (region, never) = (Region::new(()), Condition::guard(|()| false));
    /// let options = Options::new().only_if();
    /// assert_eq!(region.when_with(never, options).err(), Some(Error::GuardFalse));
    /// ```
    pub const fn only_if(self) -> Self {
        Self(RawOptions { only_if: true, ..self.0 })
    }

    /// For a choice: takes the first arm, in the order given, whose guard is true. So if a thread fills one
    /// arm's region and then a later one's, the later is never taken first. It may starve, as you have asked.
    ///
    /// ```
    /// # use whenlock::{Arm, Options, Region, choose};
    /// let (urgent, normal) = (Region::new(vec!["fire"]), Region::new(vec!["paint"]));
    /// let arms = [&urgent, &normal].map(|jobs| Arm::new(jobs, |jobs| !jobs.is_empty(), Vec::pop));
    /// assert_eq!(choose(arms, Options::new().ordered()), Ok((0, Some("fire"))));
    /// ```
    pub const fn ordered(self) -> Self {
        Self(RawOptions { ordered: true, ..self.0 })
    }

    /// Says that this call is meant to wait for its guard while the thread is inside another region, so
    /// that check mode does not report it. It changes nothing else.
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// let (writer, room) = (Region::new(()), Region::new(1));
    /// let _only_writer = writer.enter()?;
    /// *room.when_with(Condition::guard(|n| *n > 0), Options::new().nested())? -= 1;
    /// # Ok::<(), whenlock::Error>(())
    /// ```
    pub const fn nested(self) -> Self {
        Self(RawOptions { nested: true, ..self.0 })
    }

    /// For a future: promises that it will be polled or dropped once it is woken, as is any future
    /// that you `.await`, or give to a timeout or a `select!` by value. Nothing then has to watch
    /// over it, which saves a little time, and the thread that would do so.
    ///
    /// One that breaks the promise holds up the region's other queued futures, as it would those of
    /// an async mutex. Threads and futures that are not queued do not wait for it for long.
    ///
    /// ```
    /// # use whenlock::{Condition, Options, Region};
    /// # futures_executor::block_on(async {
    /// let permits = Region::new(10);
    /// *permits.when_async_with(Condition::guard(|n| *n > 0), Options::new().queued()).await? -= 1;
    /// # Ok::<(), whenlock::Error>(()) }).unwrap();
    /// ```
    pub const fn queued(self) -> Self {
        Self(RawOptions { executor: Executor::PROMISED, ..self.0 })
    }

    /// A future leaves time limits to its runtime, whose clock may not be ours.
    #[inline]
    pub(super) fn for_future(self) -> Result<RawOptions<'a>, Error> {
        let is_queued = self.0.executor == Executor::PROMISED;
        let executor = if is_queued { Executor::PROMISED } else { Executor::FUTURES };
        let options = RawOptions { executor, ..self.0 };
        (options.end() == Deadline::NEVER).then_some(options).ok_or(Error::Unsupported)
    }
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Options<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RawOptions { timeout, deadline, only_if, .. } = self.0;
        let mut fields = f.debug_struct("Options");
        fields
            .field("timeout", &timeout)
            .field("deadline", &deadline)
            .field("only_if", &only_if)
            .finish_non_exhaustive()
    }
}
