//! A wait whose places are on the heap, together with what a leaver may be using when it walks away.

#![allow(unsafe_code, reason = "a wait borrows from what it owns")]

use std::sync::{Arc, OnceLock};

use crate::call::{Erased, Error, Host, RawOptions, RawToken, Request, Span, Start, Wake};
use crate::engines::{Owner, Place};
use crate::raw::region::RawRegion;
use crate::raw::waits::{
    All, Any, Few, Inside, JointGuard, Kind, One, Rotation, Wait, check_count, in_taking_order,
};
use crate::sys::races;
use crate::watch::{self, SeveralWatched, Watched};

/// What to wait for.
#[derive(Clone)]
pub enum Plan<'r, R> {
    /// To enter this region.
    One(&'r RawRegion, R),
    /// To enter whichever of these has a true guard.
    Any(Vec<(&'r RawRegion, R)>),
    /// To enter all of these. Only the caller runs the guard.
    All(Vec<&'r RawRegion>, R),
    /// To come back into a region that the caller has stepped out of. However this wait ends, the caller
    /// holds the region again. A timeout means that the guard is still false.
    BackInside(&'r RawRegion, R),
}

impl<'r, R> Plan<'r, R> {
    pub(super) fn regions(&self) -> impl Iterator<Item = &'r RawRegion> + Clone {
        let (one, any, all): (_, &[_], &[_]) = match self {
            Self::One(region, _) | Self::BackInside(region, _) => (Some(*region), &[], &[]),
            Self::Any(arms) => (None, arms, &[]),
            Self::All(regions, _) => (None, &[], regions),
        };
        one.into_iter().chain(any.iter().map(|arm: &(_, R)| arm.0)).chain(all.iter().copied())
    }

    /// The regions that the caller holds once its wait has ended inside, with this `index`.
    pub(super) fn regions_entered(&self, index: usize) -> impl Iterator<Item = &'r RawRegion> {
        let count = if matches!(self, Self::All(..)) { usize::MAX } else { 1 };
        self.regions().skip(index).take(count)
    }

    pub(super) fn span(&self) -> Span {
        match self {
            Self::One(..) | Self::BackInside(..) => Span::One,
            Self::Any(_) => Span::Any,
            Self::All(..) => Span::All,
        }
    }
}

/// What a call on several regions has settled before it makes its wait.
pub(crate) struct Begun {
    pub(crate) order: Option<Rotation>,
    pub(crate) watched: Option<SeveralWatched>,
    /// The count of exits at which a joint guard has been found false.
    pub(crate) false_at: Option<u32>,
}

/// What wakes a driver.
pub trait Bell: Wake {
    /// A thread's bell is a token, which also ends its sleep in an engine.
    fn as_token(&self) -> Option<&RawToken> {
        None
    }
}

/// What the wait's nodes keep alive.
struct Lent<R, B> {
    /// One for each request, if any is watched. They borrow those, so they are declared, and dropped, first.
    watched: OnceLock<Vec<Option<Watched<'static>>>>,
    requests: Few<R>,
    bell: B,
}

impl<R, B: Wake> Wake for Lent<R, B> {
    fn wake(&self) {
        self.bell.wake();
    }
}

impl<R, B> Drop for Lent<R, B> {
    fn drop(&mut self) {
        races::acquire(self);
    }
}

pub(super) struct HeapWait<R, B> {
    /// It borrows from the other two, so it is declared, and dropped, first.
    pub(super) wait: Box<Wait<'static>>,
    lent: Arc<Lent<R, B>>,
    /// A guard over all the regions. No leaver sees it, so it goes with the wait.
    joint: Vec<R>,
}

impl<R, B> HeapWait<R, B> {
    pub(super) fn bell(&self) -> &B {
        &self.lent.bell
    }

    pub(super) fn request(&self, index: usize) -> &R {
        self.joint.first().unwrap_or_else(|| &self.lent.requests[index])
    }

    pub(super) fn watched(&self) -> impl Iterator<Item = &Watched<'static>> {
        self.lent.watched.get().into_iter().flatten().flatten()
    }

    /// Call once the wait is finished.
    pub(super) fn take_back_requests(&self) {
        self.watched().for_each(Watched::take_back);
    }
}

impl<R: Request, B: Bell> HeapWait<R, B> {
    /// # Safety
    ///
    /// Each request was made for its regions, which can all be waited for with this kind of bell. They
    /// outlive the wait, unless it is forgotten. Any thread may drop the bell, and the requests other
    /// than a joint one. If those borrow anything but their region's state, the wait outwaits leavers.
    pub(super) unsafe fn new(
        plan: Plan<'_, R>,
        options: &RawOptions<'_>,
        begun: Begun,
        bell: B,
        host: &impl Host,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        let plan = unsafe { std::mem::transmute::<Plan<'_, R>, Plan<'static, R>>(plan) };
        let (span, is_inside) = (plan.span(), matches!(plan, Plan::BackInside(..)));
        if span != Span::One {
            check_count(plan.regions().count(), options)?;
        }
        let (regions, requests, joint) = match plan {
            Plan::One(region, it) | Plan::BackInside(region, it) => {
                (Few::One(region), Few::One(it), Vec::new())
            }
            Plan::Any(arms) => {
                let (regions, requests) = arms.into_iter().unzip();
                (Few::Many(regions), Few::Many(requests), Vec::new())
            }
            Plan::All(regions, guard) => {
                (Few::Many(in_taking_order(&regions)?), Few::Many(Vec::new()), vec![guard])
            }
        };
        let lent = Arc::new(Lent { watched: OnceLock::new(), requests, bell });
        races::share(&*lent);
        // SAFETY: the caller's promise. What the wait borrows is on the heap, and `self` and the nodes keep
        // it alive. The queue never evaluates a request once its region has moved.
        let wait = unsafe {
            let unbound =
                |it: &R| std::mem::transmute::<Erased<'_>, Erased<'static>>(Erased::new(it));
            let owner = std::mem::transmute::<Arc<dyn Wake + '_>, Owner>(lent.clone());
            let alarm = lent.bell.as_token().map(|token| &*std::ptr::from_ref(token));
            let requests = match &lent.requests {
                Few::One(only) => Few::One(unbound(only)),
                Few::Many(requests) => Few::Many(requests.iter().map(unbound).collect()),
            };
            let guard = joint.first().map(unbound);
            let entries = entries(&regions, requests, &lent.watched, (owner, alarm), host);
            Box::new(match span {
                Span::One if is_inside => Wait::new(entries, Kind::Inside(Inside::default())),
                Span::One => Wait::new(entries, Kind::One),
                _ => wait_for_several(entries, guard, begun, options.ordered),
            })
        };
        Ok(Self { wait, lent, joint })
    }
}

/// A choice, unless there is a `guard` over all the regions.
#[inline(never)]
fn wait_for_several<'r>(
    mut entries: Few<One<'r>>,
    guard: Option<Erased<'r>>,
    Begun { order, watched, false_at }: Begun,
    is_ordered: bool,
) -> Wait<'r> {
    let kind = match guard {
        Some(guard) => Kind::All(Box::new(All::new(JointGuard::resumed(guard, watched, false_at)))),
        None => {
            let order = order.unwrap_or_else(|| Rotation::next(entries.len(), is_ordered));
            Kind::Any(Box::new(Any::new(&mut entries, order, watched)))
        }
    };
    Wait::new(entries, kind)
}

/// An entry for each region. With no `requests`, they wait for their regions only.
///
/// # Safety
///
/// As for [`HeapWait::new`], and the owner keeps `watched` alive.
#[inline]
unsafe fn entries(
    regions: &[&'static RawRegion],
    mut requests: Few<Erased<'static>>,
    watched: &OnceLock<Vec<Option<Watched<'static>>>>,
    (owner, alarm): (Owner, Option<&'static RawToken>),
    host: &impl Host,
) -> Few<One<'static>> {
    if !requests.is_empty() && regions.iter().any(|&region| watch::is_on(region)) {
        let watch = |(&region, &request): (&&'static RawRegion, _)| {
            watch::is_on(region).then(|| Watched::new(region, request, host.locator()))
        };
        let watched =
            watched.get_or_init(|| regions.iter().zip(requests.iter()).map(watch).collect());
        for (request, watched) in requests.iter_mut().zip(watched) {
            let Some(watched) = watched else { continue };
            watched.lend();
            // SAFETY: the caller's promise.
            *request = unsafe { Erased::new(&*std::ptr::from_ref(watched)) };
        }
    }
    let entry = |(index, &region): (usize, &&'static RawRegion)| {
        // SAFETY: the caller's promise.
        let place = unsafe { Place::on_heap(region.engine_ref(), Owner::clone(&owner), alarm) };
        let request = requests.get(index).copied().unwrap_or(Erased::UNGUARDED);
        One::new(region, request, place.expect("the driver has checked the region"), Start::Outside)
    };
    match regions {
        [only] => Few::One(entry((0, only))),
        _ => Few::Many(regions.iter().enumerate().map(entry).collect()),
    }
}
