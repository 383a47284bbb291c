//! What every wait has in common. Limits, pausing and giving up are here, and nowhere else.

use std::ops::{Deref, DerefMut};
use std::slice;
use std::task::Poll;

use super::all::All;
use super::any::{Any, Ending};
use super::inside::Inside;
use super::one::{Context, One};
use crate::call::{Ended, Hold, Host};
use crate::raw::region::RawRegion;
use crate::wait::{Deadline, Timeout};

/// A thread can sleep at one place only. While several need it to, it goes from one to the next after
/// this long.
const VISIT: Timeout = Timeout::from_nanos(1_000_000);

/// A list that takes no allocation if it has one item.
pub(crate) enum Few<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> FromIterator<T> for Few<T> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut items = items.into_iter();
        match (items.next(), items.next()) {
            (None, _) => Self::Many(Vec::new()),
            (Some(only), None) => Self::One(only),
            (Some(a), Some(b)) => Self::Many([a, b].into_iter().chain(items).collect()),
        }
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::One(item) => slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

impl<T> DerefMut for Few<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::One(item) => slice::from_mut(item),
            Self::Many(items) => items,
        }
    }
}

pub(crate) enum Kind<'r> {
    One,
    Inside(Inside<'r>),
    Any(Box<Any>),
    All(Box<All<'r>>),
}

/// It is polled until it is ready or its driver gives up, and then [finished](Self::finish).
pub(crate) struct Wait<'r> {
    entries: Few<One<'r>>,
    kind: Kind<'r>,
    sleeps: usize,
}

impl<'r> Wait<'r> {
    pub(crate) fn new(entries: Few<One<'r>>, kind: Kind<'r>) -> Self {
        Self { entries, kind, sleeps: 0 }
    }

    pub(crate) fn first_region(&self) -> &'r RawRegion {
        self.entries[0].region
    }

    /// Whether it is a wait from inside that has failed, and so no longer has limits.
    pub(crate) fn is_coming_back(&self) -> bool {
        matches!(&self.kind, Kind::Inside(inside) if inside.is_coming_back())
    }

    /// Enters if it can, and ends if it must. Otherwise its places will have the driver woken. The index
    /// is that of a choice's arm.
    pub(crate) fn poll(&mut self, cx: &Context<'_, impl Host>) -> Poll<Ending> {
        loop {
            let (entries, only) = (&mut *self.entries, |result| (0, result));
            let poll = match &mut self.kind {
                Kind::One => entries[0].poll(cx).map(only),
                Kind::Inside(inside) => inside.poll(&mut entries[0], cx).map(only),
                Kind::Any(any) => any.poll(entries, cx),
                Kind::All(all) => all.poll(entries, cx).map(only),
            };
            if poll.is_ready() || self.is_coming_back() {
                return poll;
            }
            let Some(error) = cx.reason_to_stop() else { return Poll::Pending };
            if self.pause(cx) && self.give_up(cx, error.into()) {
                return Poll::Ready((0, Err(error.into())));
            }
        }
    }

    /// Waits at each place without entering, so that the driver is woken when a poll is worth making. It
    /// says `false` if one is already. The calling thread may be inside.
    pub(crate) fn line_up(&mut self, cx: &Context<'_, impl Host>) -> bool {
        if let Kind::Any(any) = &mut self.kind {
            any.skip_first_look();
        }
        cx.reason_to_stop().is_none() && self.entries.iter_mut().all(|one| one.line_up(cx).is_ok())
    }

    /// Leaves its lines until the next poll, and keeps its seniority. Nobody depends on it meanwhile.
    /// It says `false` if it has news that has to be polled for first.
    pub(crate) fn pause(&mut self, cx: &Context<'_, impl Host>) -> bool {
        self.entries.iter_mut().all(|one| one.pause(cx))
    }

    /// Stops waiting for its guard. It says `false` if it has to be polled on, to come back inside.
    pub(crate) fn give_up(&mut self, cx: &Context<'_, impl Host>, why: Ended) -> bool {
        let Kind::Inside(inside) = &mut self.kind else { return true };
        inside.come_back(&mut self.entries[0], cx, why);
        false
    }

    /// When it has to be polled even if it is not woken, other than for its limits.
    pub(crate) fn next_look(&self) -> Deadline {
        let own = if let Kind::Any(any) = &self.kind { any.next_look() } else { Deadline::NEVER };
        self.entries.iter().map(|one| one.place.next_look()).fold(own, Deadline::min)
    }

    /// Has the thread sleep at a place that needs that, and otherwise by `on_alarm` until the time that
    /// it is given. It says whether the host has work to do.
    pub(crate) fn sleep(
        &mut self,
        cx: &Context<'_, impl Host>,
        on_alarm: impl FnOnce(Deadline),
    ) -> bool {
        let options = if self.is_coming_back() { cx.options.without_limits() } else { cx.options };
        // A thread that sleeps on its own node sees to that node's looks by itself.
        let has_own_node = matches!(self.kind, Kind::One | Kind::Inside(_));
        let until = if has_own_node { cx.until } else { cx.until.min(self.next_look()) };
        let needs_sleeper = |one: &&mut One<'_>| one.place.needs_sleeper();
        let count = self.entries.iter_mut().filter(needs_sleeper).count();
        self.sleeps += 1;
        let Some(one) =
            self.entries.iter_mut().filter(needs_sleeper).nth(self.sleeps % count.max(1))
        else {
            on_alarm(until.min(options.deadline));
            return false;
        };
        let until = if count > 1 { until.min(VISIT.start()) } else { until };
        one.at_place(&Context { options, until, ..*cx }, |place, call, _| place.sleep(call))
    }

    /// Leaves every line, and passes each region that it holds to `give`. It has `ended` if it failed.
    pub(crate) fn finish(
        &mut self,
        cx: &Context<'_, impl Host>,
        ended: Option<Ended>,
        mut give: impl FnMut(&'r RawRegion, Hold<'r>),
    ) {
        self.entries.iter_mut().for_each(|one| one.leave_line(cx));
        for one in self.entries.iter_mut() {
            one.count_out(ended);
            one.hold.take().into_iter().for_each(|hold| give(one.region, hold));
        }
    }
}
