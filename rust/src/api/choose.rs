//! A choice between several regions.

#![allow(unsafe_code, reason = "type erasure, and the promises that a choice asks for")]

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::closures::Guarded;
use super::condition::{Condition, Options};
use super::held::{Access, Held, Task, Thread};
use super::region::Region;
use crate::call::Error;
use crate::raw::{self, FutureWait, Lent, Native, Outcome, Plan, RawRegion, Request, Role};

/// One alternative of [`choose`]: a region, what to wait for there, and what to do then.
#[must_use]
pub struct Arm<'r, T: ?Sized, G, B> {
    region: &'r Region<T>,
    /// A task takes this with it into the region's line.
    request: Option<Guarded<'r, T, G>>,
    body: Option<B>,
}

// SAFETY: it is a borrow of the region, and two closures.
unsafe impl<T: ?Sized + Send, G: Send, B: Send> Send for Arm<'_, T, G, B> {}

impl<'r, T: ?Sized, G: FnMut(&T) -> bool + Send, B> Arm<'r, T, G, B> {
    /// Runs `body` in `region` when `guard` is true there.
    ///
    /// ```
    /// # use whenlock::{Arm, Options, Region, choose};
    /// let jobs = Region::new(vec![7]);
    /// let take = Arm::new(&jobs, |jobs| !jobs.is_empty(), Vec::pop);
    /// assert_eq!(choose([take], Options::new()), Ok((0, Some(7))));
    /// ```
    #[inline]
    pub fn new<R>(region: &'r Region<T>, guard: G, body: B) -> Self
    where
        B: FnOnce(&mut T) -> R,
    {
        Self::with(region, Condition::guard(guard), body)
    }

    /// [`new`](Self::new), with any [`Condition`]. An arm on a key is indexed like any other waiter.
    ///
    /// ```
    /// # use whenlock::{Arm, Condition, Options, Region, choose};
    /// let free = Region::new(8);
    /// let take = Arm::with(&free, Condition::at_least(|free| *free, 3), |free| *free -= 3);
    /// assert_eq!(choose([take], Options::new()), Ok((0, ())));
    /// ```
    #[inline]
    pub fn with<R>(region: &'r Region<T>, condition: Condition<T, G>, body: B) -> Self
    where
        B: FnOnce(&mut T) -> R,
    {
        Self { region, request: Some(Guarded::new(&region.state, condition)), body: Some(body) }
    }

    /// Has the arm wait for its region but not for its guard. If that is false the arm drops out, and once
    /// all have, the choice fails with [`Error::GuardFalse`].
    ///
    /// ```
    /// # use whenlock::{Arm, Error, Options, Region, choose};
    /// let queues = [Region::new(Vec::<u32>::new()), Region::new(Vec::new())];
    /// let arms = queues.each_ref().map(|queue| Arm::new(queue, |q| !q.is_empty(), Vec::pop).only_if());
    /// assert_eq!(choose(arms, Options::new()), Err(Error::GuardFalse));
    /// ```
    pub fn only_if(mut self) -> Self {
        self.request.iter_mut().for_each(|request| request.only_if = true);
        self
    }
}

// The traits below are sealed, since nothing outside the crate can name them.

/// A request that keeps its guard's panic.
pub trait Guard: Request {
    fn resume_panic(&self);
}

impl<T: ?Sized, G: FnMut(&T) -> bool + Send> Guard for Guarded<'_, T, G> {
    fn resume_panic(&self) {
        self.panic.resume();
    }
}

/// An arm whose body gives an `R`.
pub trait AnyArm<'r, R> {
    fn parts(&self) -> (&'r RawRegion, &(dyn Guard + 'r));

    fn take_guard(&mut self) -> Box<dyn Guard + 'r>;

    /// Resumes a panic of the guard, unless that has been taken. Then it runs the body, and leaves.
    ///
    /// # Safety
    ///
    /// `outcome` is what the arm's region has just told the caller.
    unsafe fn run(&mut self, outcome: Outcome, tasks_guard: Option<&dyn Guard>) -> R;
}

impl<'r, T: ?Sized, G, B, R> AnyArm<'r, R> for Arm<'r, T, G, B>
where
    G: FnMut(&T) -> bool + Send + 'r,
    B: FnOnce(&mut T) -> R,
{
    #[inline]
    fn parts(&self) -> (&'r RawRegion, &(dyn Guard + 'r)) {
        (&self.region.raw, self.request.as_ref().expect("only a task takes it"))
    }

    fn take_guard(&mut self) -> Box<dyn Guard + 'r> {
        Box::new(self.request.take().expect("it is taken once"))
    }

    #[inline]
    unsafe fn run(&mut self, outcome: Outcome, tasks_guard: Option<&dyn Guard>) -> R {
        let body = self.body.take().expect("it is run once");
        // SAFETY: the caller's promise.
        unsafe {
            match tasks_guard {
                Some(guard) => run_inside::<_, Task<true>, _>(self.region, outcome, guard, body),
                None => {
                    run_inside::<_, Thread<true>, _>(self.region, outcome, self.parts().1, body)
                }
            }
        }
    }
}

/// # Safety
///
/// `outcome` is what `region` has just told the caller, which is a writer as `A` says.
#[inline]
unsafe fn run_inside<T: ?Sized, A: Access, R>(
    region: &Region<T>,
    outcome: Outcome,
    guard: &dyn Guard,
    body: impl FnOnce(&mut T) -> R,
) -> R {
    // SAFETY: the caller has just entered.
    let held = (outcome == Outcome::Inside).then(|| unsafe { Held::<T, A>::new(region) });
    guard.resume_panic();
    let held = held.expect("a guard fails only by panicking");
    // SAFETY: the caller holds the region alone.
    let value = body(unsafe { &mut *region.state.get() });
    // Leaving may panic, and Rust would then leak a value that is being returned.
    drop(held);
    value
}

/// Some arms whose bodies all give an `R`.
pub trait Arms<'r, R> {
    fn count(&self) -> usize;
    fn arm(&self, index: usize) -> &dyn AnyArm<'r, R>;
    fn arm_mut(&mut self, index: usize) -> &mut dyn AnyArm<'r, R>;
}

/// Arms whose guards borrow nothing, and so can be left behind by a future that is forgotten.
pub trait StaticGuards {}

impl<T: ?Sized, G: 'static, B> StaticGuards for Arm<'_, T, G, B> {}

macro_rules! tuples {
    ($($count:literal: $($A:ident $index:tt),*;)*) => {$(
        impl<'r, R, $($A: AnyArm<'r, R>),*> Arms<'r, R> for ($($A,)*) {
            fn count(&self) -> usize {
                $count
            }

            fn arm(&self, index: usize) -> &dyn AnyArm<'r, R> {
                match index {
                    $($index => &self.$index,)*
                    _ => unreachable!("there is no such arm"),
                }
            }

            fn arm_mut(&mut self, index: usize) -> &mut dyn AnyArm<'r, R> {
                match index {
                    $($index => &mut self.$index,)*
                    _ => unreachable!("there is no such arm"),
                }
            }
        }

        impl<$($A: StaticGuards),*> StaticGuards for ($($A,)*) {}
    )*};
}

tuples! {
    1: A0 0;
    2: A0 0, A1 1;
    3: A0 0, A1 1, A2 2;
    4: A0 0, A1 1, A2 2, A3 3;
    5: A0 0, A1 1, A2 2, A3 3, A4 4;
    6: A0 0, A1 1, A2 2, A3 3, A4 4, A5 5;
    7: A0 0, A1 1, A2 2, A3 3, A4 4, A5 5, A6 6;
    8: A0 0, A1 1, A2 2, A3 3, A4 4, A5 5, A6 6, A7 7;
}

macro_rules! lists {
    ($($list:ty, {$($length:tt)*};)*) => {$(
        impl<'r, R, A: AnyArm<'r, R>, $($length)*> Arms<'r, R> for $list {
            fn count(&self) -> usize {
                self.len()
            }

            fn arm(&self, index: usize) -> &dyn AnyArm<'r, R> {
                &self[index]
            }

            fn arm_mut(&mut self, index: usize) -> &mut dyn AnyArm<'r, R> {
                &mut self[index]
            }
        }

        impl<A: StaticGuards, $($length)*> StaticGuards for $list {}
    )*};
}

lists! {
    [A; N], {const N: usize};
    Vec<A>, {};
}

/// Waits until some arm's guard is true in that arm's region, and runs exactly that arm's body, holding
/// only that region. Returns the arm's index, and the body's value.
///
/// `arms` is a tuple of up to 8 [`Arm`]s with any states and closures, or an array or `Vec` of up to
/// 1,024 of one type. Where several are ready, none is starved. A closed region's arm drops out.
///
/// ```
/// use whenlock::{Arm, Options, Region, choose};
///
/// let (jobs, stop) = (Region::new(vec!["paint"]), Region::new(false));
/// let arms = (
///     Arm::new(&stop, |stop| *stop, |_| None),
///     Arm::new(&jobs, |jobs| !jobs.is_empty(), |jobs| jobs.pop()),
/// );
/// assert_eq!(choose(arms, Options::new())?, (1, Some("paint")));
/// # Ok::<(), whenlock::Error>(())
/// ```
///
/// # Errors
///
/// [`Error::Closed`] once every region is closed, [`Error::Deadlock`] if this thread is inside one,
/// and [`Error::Invalid`] for no arms or too many. No body has run after an error.
#[inline]
pub fn choose<'r, R>(arms: impl Arms<'r, R>, options: Options<'_>) -> Result<(usize, R), Error> {
    // Dropping an arm may panic, and Rust would then leak a value that is being returned.
    let chosen;
    {
        let mut arms = arms;
        let arm = |index| {
            let (region, guard) = arms.arm(index).parts();
            (region, Lent(guard))
        };
        // SAFETY: each request is on its arm's state, and the outcome is that of this arm's region.
        chosen = unsafe {
            let (index, outcome) =
                raw::choose(arms.count(), arm, Role::Entered, options.0, &Native)?;
            (index, arms.arm_mut(index).run(outcome, None))
        };
    }
    Ok(chosen)
}

/// [`choose`], without blocking the thread. The guards are `'static`, as for [`Region::when_async`].
///
/// ```
/// # use whenlock::{Arm, Options, Region, choose_async};
/// # futures_executor::block_on(async {
/// let queues = [Region::new(vec![]), Region::new(vec![7])];
/// let arms = queues.each_ref().map(|queue| Arm::new(queue, |q| !q.is_empty(), Vec::pop));
/// assert_eq!(choose_async(arms, Options::new()).await?, (1, Some(7)));
/// # Ok::<(), whenlock::Error>(()) }).unwrap();
/// ```
///
/// # Errors
///
/// As for [`choose`] and [`Region::when_async_with`].
pub fn choose_async<'r, 't, R, A: Arms<'r, R> + StaticGuards>(
    arms: A,
    options: Options<'t>,
) -> Choose<'r, 't, R, A> {
    Choose { wait: None, arms: Some(arms), options, value: PhantomData }
}

/// The future of [`choose_async`]. The compiler could not tell that an `async fn` with those bounds
/// is `Send`.
#[must_use = "a future does nothing until it is awaited"]
pub struct Choose<'r, 't, R, A> {
    /// From the first poll on. It has the arms' guards.
    wait: Option<FutureWait<Lent<Box<dyn Guard + 'r>>>>,
    /// `None` once it has been ready.
    arms: Option<A>,
    options: Options<'t>,
    value: PhantomData<fn() -> R>,
}

impl<R, A> Unpin for Choose<'_, '_, R, A> {}

impl<'r, R, A: Arms<'r, R>> Future for Choose<'r, '_, R, A> {
    type Output = Result<(usize, R), Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { wait, arms, options, .. } = self.get_mut();
        let pending = arms.as_mut().expect("it was polled after it was ready");
        if wait.is_none() {
            let (count, options) = (pending.count(), options.for_future()?);
            let arm =
                |index| (pending.arm(index).parts().0, Lent(pending.arm_mut(index).take_guard()));
            // SAFETY: each request is on its arm's state, and the guards are `Send` and `'static`.
            *wait = Some(unsafe {
                FutureWait::new(Plan::Any((0..count).map(arm).collect()), options)
            }?);
        }
        let ending = ready!(wait.as_mut().expect("it has just been made").poll(cx.waker()));
        let (wait, mut arms) = wait.take().zip(arms.take()).expect("both have been checked");
        let (index, outcome) = ending?;
        // SAFETY: the outcome is that of this arm's region.
        let value = unsafe { arms.arm_mut(index).run(outcome, Some(&*wait.request(index).0)) };
        // As in `choose`.
        drop((wait, arms));
        Poll::Ready(Ok((index, value)))
    }
}

impl<R, A> Drop for Choose<'_, '_, R, A> {
    /// Having this makes the regions and the token outlive the wait, which has no lifetime of its own.
    fn drop(&mut self) {}
}
