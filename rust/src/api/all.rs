//! Entering several regions together, with one guard over them all.

#![allow(unsafe_code, reason = "holding the regions gives access to their states")]

use std::cell::RefCell;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::closures::Caught;
use super::condition::Options;
use super::held::{Access, Held, Task, Thread};
use super::region::Region;
use crate::call::Error;
use crate::raw::{
    FutureWait, Goal, Identity, Native, Outcome, Plan, RawRegion, Request, Role, enter_all,
};

/// Regions that a guard of type `G` can be about. It is sealed, since nothing outside the crate can name it.
pub trait Regions<'r, G>: Copy {
    /// A hold of each.
    type Holds<A: Access>;
    type Raw: AsRef<[&'r RawRegion]>;

    fn raw(self) -> Self::Raw;

    /// # Safety
    ///
    /// The caller holds every region, and nothing else borrows their states.
    unsafe fn test(self, guard: &mut G) -> bool;

    /// # Safety
    ///
    /// The caller has just entered every region, as `A` says.
    unsafe fn holds<A: Access>(self) -> Self::Holds<A>;
}

macro_rules! tuples {
    ($($count:literal: $($T:ident $index:tt),*;)*) => {$(
        impl<'r, $($T: ?Sized,)* G: FnMut($(&$T),*) -> bool> Regions<'r, G> for ($(&'r Region<$T>,)*) {
            type Holds<A: Access> = ($(Held<'r, $T, A>,)*);
            type Raw = [&'r RawRegion; $count];

            fn raw(self) -> Self::Raw {
                [$(&self.$index.raw),*]
            }

            unsafe fn test(self, guard: &mut G) -> bool {
                // SAFETY: the caller's promise.
                unsafe { guard($(&*self.$index.state.get()),*) }
            }

            unsafe fn holds<A: Access>(self) -> Self::Holds<A> {
                // SAFETY: the caller's promise.
                unsafe { ($(Held::new(self.$index),)*) }
            }
        }
    )*};
}

tuples! {
    1: T0 0;
    2: T0 0, T1 1;
    3: T0 0, T1 1, T2 2;
    4: T0 0, T1 1, T2 2, T3 3;
    5: T0 0, T1 1, T2 2, T3 3, T4 4;
    6: T0 0, T1 1, T2 2, T3 3, T4 4, T5 5;
    7: T0 0, T1 1, T2 2, T3 3, T4 4, T5 5, T6 6;
    8: T0 0, T1 1, T2 2, T3 3, T4 4, T5 5, T6 6, T7 7;
}

impl<'r, T: ?Sized, G: FnMut([&T; N]) -> bool, const N: usize> Regions<'r, G>
    for [&'r Region<T>; N]
{
    type Holds<A: Access> = [Held<'r, T, A>; N];
    type Raw = [&'r RawRegion; N];

    fn raw(self) -> Self::Raw {
        self.map(|region| &region.raw)
    }

    unsafe fn test(self, guard: &mut G) -> bool {
        // SAFETY: the caller's promise.
        guard(self.map(|region| unsafe { &*region.state.get() }))
    }

    unsafe fn holds<A: Access>(self) -> Self::Holds<A> {
        // SAFETY: the caller's promise.
        self.map(|region| unsafe { Held::new(region) })
    }
}

macro_rules! lists {
    ($($list:ty),*) => {$(
        impl<'r, T: ?Sized, G: FnMut(&[&T]) -> bool> Regions<'r, G> for &$list {
            type Holds<A: Access> = Vec<Held<'r, T, A>>;
            type Raw = Vec<&'r RawRegion>;

            fn raw(self) -> Self::Raw {
                self.iter().map(|region| &region.raw).collect()
            }

            unsafe fn test(self, guard: &mut G) -> bool {
                // SAFETY: the caller's promise.
                guard(&self.iter().map(|region| unsafe { &*region.state.get() }).collect::<Vec<_>>())
            }

            unsafe fn holds<A: Access>(self) -> Self::Holds<A> {
                // SAFETY: the caller's promise.
                self.iter().map(|region| unsafe { Held::new(region) }).collect()
            }
        }
    )*};
}

lists!([&'r Region<T>], Vec<&'r Region<T>>);

/// A guard over several regions, for one call. Only its own caller runs it.
struct Joint<R, G> {
    regions: R,
    guard: RefCell<G>,
    panic: Caught,
}

// SAFETY: panics are caught, and no leaver evaluates it.
unsafe impl<'r, R: Regions<'r, G>, G> Request for Joint<R, G> {
    fn goal(&self) -> Goal {
        Goal::True
    }

    #[inline]
    unsafe fn evaluate(&self) -> Option<i64> {
        // SAFETY: the caller holds the regions, and nobody borrows a state while guards run.
        self.panic.catch(|| unsafe { self.regions.test(&mut self.guard.borrow_mut()) }.into())
    }

    fn identity(&self) -> Identity {
        [0, self.guard.as_ptr().addr(), 0]
    }

    fn label(&self) -> usize {
        Self::evaluate as *const () as usize
    }
}

impl<'r, R: Regions<'r, G>, G> Joint<R, G> {
    fn new(regions: R, guard: G) -> Self {
        Self { regions, guard: guard.into(), panic: Caught::default() }
    }

    /// Resumes a panic of the guard.
    ///
    /// # Safety
    ///
    /// `result` is what the regions have just told the caller, which is as `A` says.
    unsafe fn conclude<A: Access>(
        &self,
        result: Result<Outcome, Error>,
    ) -> Result<R::Holds<A>, Error> {
        // SAFETY: the caller has just entered.
        let holds = (result == Ok(Outcome::Inside)).then(|| unsafe { self.regions.holds() });
        self.panic.resume();
        result.map(|_| holds.expect("a guard fails only by panicking"))
    }
}

/// Enters all of `regions` together, when `guard` is true of their states.
///
/// While it waits for its guard it holds none of them. Calls may name regions in any order, and never
/// deadlock with each other or with single entries. The guard runs only on the calling thread.
///
/// | `regions` | the guard takes | the result has |
/// |---|---|---|
/// | a tuple of up to 8 `&Region`s, of any state types | one argument for each | a tuple of [`Held`]s |
/// | `[&Region<T>; N]` | `[&T; N]` | an array of them |
/// | `&[&Region<T>]` or `&Vec<&Region<T>>`, of up to 1,024 | `&[&T]` | a `Vec` of them |
///
/// ```
/// use whenlock::{Region, when_all};
///
/// let (inbox, sent) = (Region::new(vec!["hello"]), Region::new(0));
/// let (mut inbox, mut sent) = when_all((&inbox, &sent), |inbox, sent| !inbox.is_empty() && *sent < 8)?;
/// assert_eq!(inbox.pop(), Some("hello"));
/// *sent += 1;
/// # Ok::<(), whenlock::Error>(())
/// ```
///
/// # Errors
///
/// [`Error::Closed`] if any region is closed, [`Error::Deadlock`] if this thread is inside one, and
/// [`Error::Invalid`] for no regions, too many, or the same one twice. None is held after an error.
#[inline]
pub fn when_all<'r, R: Regions<'r, G>, G>(
    regions: R,
    guard: G,
) -> Result<R::Holds<Thread<true>>, Error> {
    when_all_with(regions, guard, Options::new())
}

/// [`when_all`], with [`Options`].
///
/// ```
/// # use {std::time::Duration, whenlock::*};
/// let accounts = [Region::new(5), Region::new(0)];
/// let briefly = Options::new().timeout(Duration::from_millis(1));
/// let transfer = when_all_with(accounts.each_ref(), |[from, _]| *from >= 10, briefly);
/// assert_eq!(transfer.err(), Some(Error::Timeout));
/// ```
#[inline]
pub fn when_all_with<'r, R: Regions<'r, G>, G>(
    regions: R,
    guard: G,
    options: Options<'_>,
) -> Result<R::Holds<Thread<true>>, Error> {
    let request = Joint::new(regions, guard);
    // SAFETY: the request is on these regions' states.
    let holds = unsafe {
        let result = enter_all(regions.raw().as_ref(), &request, Role::Entered, options.0, &Native);
        request.conclude(result)
    };
    // Dropping the guard may panic, and Rust would then leak a value that is being returned.
    drop(request);
    holds
}

/// [`when_all`], without blocking the thread. A future that is pending holds none of the regions.
///
/// ```
/// # use whenlock::{Region, when_all_async};
/// # futures_executor::block_on(async {
/// let (stock, basket) = (Region::new(3), Region::new(Vec::new()));
/// let (mut stock, mut basket) = when_all_async((&stock, &basket), |stock, _| *stock > 0).await?;
/// *stock -= 1;
/// basket.push("apple");
/// # Ok::<(), whenlock::Error>(()) }).unwrap();
/// ```
pub fn when_all_async<'r, R: Regions<'r, G>, G>(
    regions: R,
    guard: G,
) -> WhenAll<'r, 'static, R, G> {
    when_all_async_with(regions, guard, Options::new())
}

/// [`when_all_async`], with [`Options`].
///
/// ```
/// # use whenlock::*;
/// # futures_executor::block_on(async {
/// let (a, b) = (Region::new(0), Region::new(1));
/// let entry = when_all_async_with((&a, &b), |a, b| a == b, Options::new().only_if());
/// assert_eq!(entry.await.err(), Some(Error::GuardFalse));
/// # });
/// ```
///
/// # Errors
///
/// As for [`when_all`] and [`Region::when_async_with`].
pub fn when_all_async_with<'r, 't, R: Regions<'r, G>, G>(
    regions: R,
    guard: G,
    options: Options<'t>,
) -> WhenAll<'r, 't, R, G> {
    WhenAll { new: Some((regions, guard)), wait: None, options, regions: PhantomData }
}

/// The future of [`when_all_async`]. The compiler could not tell that an `async fn` with those bounds
/// is `Send`.
#[must_use = "a future does nothing until it is awaited"]
pub struct WhenAll<'r, 't, R, G> {
    /// Until the first poll. It also makes the future `Send` only if these are.
    new: Option<(R, G)>,
    wait: Option<FutureWait<Joint<R, G>>>,
    options: Options<'t>,
    regions: PhantomData<&'r RawRegion>,
}

impl<R, G> Unpin for WhenAll<'_, '_, R, G> {}

impl<'r, R: Regions<'r, G>, G> Future for WhenAll<'r, '_, R, G> {
    type Output = Result<R::Holds<Task<true>>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { new, wait, options, .. } = self.get_mut();
        if let Some((regions, guard)) = new.take() {
            let plan = Plan::All(regions.raw().as_ref().to_vec(), Joint::new(regions, guard));
            // SAFETY: the request is on these regions' states, and no leaver tests it.
            *wait = Some(unsafe { FutureWait::new(plan, options.for_future()?) }?);
        }
        let ending =
            ready!(wait.as_mut().expect("it was polled after it was ready").poll(cx.waker()));
        let wait = wait.take().expect("it has just been polled");
        // SAFETY: it is what the regions have just said.
        let holds = unsafe { wait.request(0).conclude(ending.map(|(_, outcome)| outcome)) };
        // As in `when_all_with`.
        drop(wait);
        Poll::Ready(holds)
    }
}

impl<R, G> Drop for WhenAll<'_, '_, R, G> {
    /// Having this makes the regions and the token outlive the wait, which has no lifetime of its own.
    fn drop(&mut self) {}
}
