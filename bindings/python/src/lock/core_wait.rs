//! The core's three kinds of task waiter, behind one front.

use std::task::{Poll, Waker};

use whenlock::Error;
use whenlock::raw::{
    Deadline, Goal, Host, Identity, Outcome, RawRegion, Request, Runtime, TaskAll, TaskChoice,
    TaskEntry, Terms, Timeout,
};

struct Always(Runtime);
// SAFETY: it evaluates nothing.
unsafe impl Request for Always {
    fn goal(&self) -> Goal {
        Goal::Always
    }
    unsafe fn evaluate(&self) -> Option<i64> {
        Some(1)
    }
    fn identity(&self) -> Identity {
        [0; 3]
    }
    fn runtime(&self) -> Runtime {
        self.0
    }
}
enum Core<R> {
    One(TaskEntry<R>),
    All(R, Box<TaskAll>),
    Any(TaskChoice<R>),
}
pub(super) struct TaskWait<'r, R: Request> {
    core: Core<R>,
    regions: Vec<&'r RawRegion>,
    terms: Terms<'r>,
    inside: bool,
    back: Option<(TaskEntry<Always>, Result<(usize, Outcome), Error>)>,
    stop: bool,
    look: std::cell::Cell<Deadline>,
}
impl<'r, R: Request> TaskWait<'r, R> {
    fn new(core: Core<R>, regions: Vec<&'r RawRegion>, terms: Terms<'r>, inside: bool) -> Self {
        Self { core, regions, terms, inside, back: None, stop: false, look: Deadline::NEVER.into() }
    }
    pub unsafe fn one(region: &'r RawRegion, request: R, terms: Terms<'r>) -> Self {
        Self::new(Core::One(TaskEntry::new(request, false)), vec![region], terms, false)
    }
    pub unsafe fn back_inside(region: &'r RawRegion, request: R, terms: Terms<'r>) -> Self {
        Self::new(Core::One(TaskEntry::new(request, false)), vec![region], terms, true)
    }
    pub unsafe fn all(regions: Vec<&'r RawRegion>, request: R, terms: Terms<'r>) -> Self {
        Self::new(Core::All(request, Box::default()), regions, terms, false)
    }
    pub unsafe fn any(
        arms: impl IntoIterator<Item = (&'r RawRegion, R)>,
        terms: Terms<'r>,
    ) -> Self {
        let (regions, requests): (Vec<_>, Vec<_>) = arms.into_iter().unzip();
        Self::new(Core::Any(TaskChoice::new(requests.into_iter())), regions, terms, false)
    }
    fn back_terms(&self) -> Terms<'r> {
        Terms {
            mode: self.terms.mode,
            executor: self.terms.executor,
            ..Terms::within(Timeout::NEVER)
        }
    }
    pub fn poll(
        &mut self,
        waker: &Waker,
        host: &impl Host,
    ) -> Poll<Result<(usize, Outcome), Error>> {
        let (terms, only) = (self.terms, |outcome| (0, outcome));
        let again = self.look.get().remaining().is_some_and(|it| it.is_zero());
        // SAFETY: the promise made at the start.
        unsafe {
            if self.back.is_none() {
                let regions = &self.regions;
                let polled = match &mut self.core {
                    _ if self.stop => Poll::Ready(Err(Error::Cancelled)),
                    Core::One(core) => {
                        if again {
                            core.look_again(regions[0])
                        };
                        core.poll(regions[0], terms, waker, host).map_ok(only)
                    }
                    Core::All(request, core) => {
                        if again {
                            core.look_again(regions)
                        };
                        core.poll(regions, request, terms, waker, host).map_ok(only)
                    }
                    Core::Any(core) => {
                        if again {
                            core.look_again(regions)
                        };
                        core.poll(regions, terms, waker, host)
                    }
                };
                let answer = match polled {
                    Poll::Ready(answer) => answer,
                    _ if terms.deadline.remaining().is_some_and(|it| it.is_zero()) => {
                        Err(terms.expiry())
                    }
                    _ => return Poll::Pending,
                };
                self.abandon(host);
                if !self.inside || answer == Ok((0, Outcome::Inside)) {
                    return Poll::Ready(answer);
                }
                self.back = Some((TaskEntry::new(Always(host.runtime()), true), answer));
            }
            let back_terms = self.back_terms();
            let (core, answer) = self.back.as_mut().unwrap();
            if again {
                core.look_again(self.regions[0])
            };
            _ = std::task::ready!(core.poll(self.regions[0], back_terms, waker, host));
            let answer = *answer;
            if answer == Err(Error::Timeout)
                && !self.stop
                && let Some(result) = self.regions[0].test_inside(self.request(0), terms)
            {
                return Poll::Ready(result.map(only));
            }
            Poll::Ready(answer)
        }
    }
    pub fn next_look(&self) -> Deadline {
        let regions = &self.regions;
        if let Some((core, _)) = &self.back {
            self.look.set(core.patience(regions[0]).start());
            return self.look.get();
        }
        self.look.set(
            match &self.core {
                Core::One(core) => core.patience(regions[0]),
                Core::All(_, core) => core.patience(regions),
                Core::Any(core) => core.patience(regions),
            }
            .start(),
        );
        self.look.get().min(self.terms.deadline)
    }
    pub fn stop_waiting_for_guard(&mut self) {
        self.stop = true;
    }
    pub fn is_coming_back(&self) -> bool {
        self.stop || self.back.is_some()
    }
    pub fn abandon(&mut self, host: &impl Host) {
        let (regions, terms, back_terms) = (&self.regions, self.terms, self.back_terms());
        // SAFETY: the promise made at the start.
        unsafe {
            if let Some((core, _)) = &mut self.back {
                core.abandon(regions[0], back_terms, host)
            }
            match &mut self.core {
                Core::One(core) => core.abandon(regions[0], terms, host),
                Core::All(_, core) => core.abandon(regions, terms, host),
                Core::Any(core) => core.abandon(regions, terms, host),
            }
        }
    }
    pub fn request(&self, index: usize) -> &R {
        match &self.core {
            Core::One(core) => core.request(),
            Core::All(request, _) => request,
            Core::Any(core) => core.request(index),
        }
    }
}
