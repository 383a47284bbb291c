//! A thread that waits on several regions: its limits, and how it sleeps until any of them wakes it.

#![allow(unsafe_code, reason = "the alarm is nested in the caller's token")]

use std::cell::{Cell, OnceCell};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::call::{
    self, Call, Driver, Ended, Erased, Error, Executor, Hold, Host, RawToken, Runtime, Seniority,
    Span, Start, Terms,
};
use crate::raw::region::RawRegion;
use crate::sys::races;
use crate::wait::{Deadline, Poller, Polling, Timeout};
use crate::watch;

/// A token that is cancelled to wake the thread, and then reset. Being a token, it also ends a wait
/// for one region, and hears from the caller's own token.
pub(super) struct Alarm(std::cell::UnsafeCell<RawToken>);

// SAFETY: the cell is only for nesting the token and taking it out again, which no other thread reads.
unsafe impl Sync for Alarm {}

impl Deref for Alarm {
    type Target = RawToken;

    fn deref(&self) -> &RawToken {
        // SAFETY: see `impl Sync`.
        unsafe { &*self.0.get() }
    }
}

impl Alarm {
    fn token(&self) -> NonNull<RawToken> {
        NonNull::new(self.0.get()).expect("a reference is not null")
    }
}

impl call::Wake for Alarm {
    fn wake(&self) {
        self.cancel();
    }
}

impl std::task::Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.cancel();
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        races::acquire(self);
    }
}

pub(super) struct Sleeper<'a, H> {
    /// The caller's, with the end of the wait as their deadline.
    pub(super) terms: Terms<'a>,
    pub(super) host: &'a H,
    /// When it next lets the host check for interrupts, or check mode test the guards.
    pause: Cell<Option<Deadline>>,
    alarm: OnceCell<Arc<Alarm>>,
}

impl<'a, H: Host> Sleeper<'a, H> {
    /// Runs `wait`, and counts the call as waiting on all its `regions` meanwhile.
    pub(super) fn run<'r, R>(
        regions: impl Iterator<Item = &'r RawRegion> + Clone,
        span: Span,
        terms: &Terms<'a>,
        host: &'a H,
        wait: impl FnOnce(&Self) -> R,
    ) -> R {
        let terms = Terms {
            timeout: Timeout::NEVER,
            deadline: terms.end(),
            executor: Executor::of_threads(host.runtime()),
            span,
            driver: Driver::Thread,
            ..*terms
        };
        let (pause, alarm) = Default::default();
        let sleeper = Self { terms, host, pause, alarm };
        regions.clone().for_each(|region| region.occupancy.begin_wait());
        let result = terms.using_token(|| wait(&sleeper));
        if let Some(alarm) = sleeper.alarm.get() {
            // SAFETY: only this thread nests it or waits with it.
            unsafe { RawToken::retire(alarm.token()) };
        }
        regions.for_each(|region| region.occupancy.end_wait(false));
        result
    }

    pub(super) fn alarm(&self) -> &Arc<Alarm> {
        self.alarm.get_or_init(|| {
            let alarm = Arc::new(Alarm(RawToken::new(Deadline::NEVER).into()));
            races::share(&*alarm);
            if let Some(token) = self.terms.token {
                // SAFETY: it is new and on the heap, and `run` retires it.
                unsafe { RawToken::nest(alarm.token(), token) };
            }
            if cfg!(loom) {
                // Loom does not see this `Arc` order the last use before the drop.
                std::mem::forget(Arc::clone(&alarm));
            }
            alarm
        })
    }

    /// Why the call must stop waiting, if it must.
    pub(super) fn check_limits(&self) -> Result<(), Error> {
        self.terms.check_token()?;
        if self.terms.deadline.has_passed() { Err(self.terms.expiry()) } else { Ok(()) }
    }

    /// `None` for a thread that has its runtime's lock, which a holder may need.
    pub(super) fn poller(&self, first: &RawRegion) -> Option<Poller<'static>> {
        let poller = || Poller::new(first.occupancy.address(), Polling::BeforeSleep, None);
        (self.host.runtime() == Runtime::NATIVE).then(poller)
    }

    /// A call on `region` for a listener, which shows `guard` in dumps.
    pub(super) fn call<'r>(&'r self, region: &'r RawRegion, guard: Erased<'r>) -> Call<'r, 'r, H> {
        region.call(guard, &self.terms, self.host)
    }

    /// Takes `region`, unless `token` is cancelled or it is `until` first. It tests no guard.
    pub(super) fn take<'r>(
        &self,
        region: &'r RawRegion,
        until: Deadline,
        token: Option<&RawToken>,
        seniority: &mut Seniority,
    ) -> Result<Hold<'r>, Ended> {
        let deadline = until.min(self.terms.deadline);
        let terms = &Terms { deadline, token, only_if: false, ..self.terms };
        let mut call =
            Call { seniority: *seniority, ..region.call(Erased::UNGUARDED, terms, self.host) };
        region.occupancy.begin_wait();
        if seniority.since.is_some() {
            region.occupancy.stand_in_line();
        }
        let taken = region.wait(&mut call, Start::Outside);
        call.end_wait();
        *seniority = call.seniority;
        taken
    }

    /// When a sleep that starts now has to end.
    pub(super) fn wake_time(&self, first: &RawRegion) -> Deadline {
        let interval = self.host.interrupt_interval(false).min(watch::retest_interval(first));
        let pause = self.pause.get().unwrap_or_else(|| interval.start());
        self.pause.set(Some(pause));
        pause.min(self.terms.deadline)
    }

    /// Sleeps until the alarm, or until `time`.
    pub(super) fn sleep(&self, time: Deadline) {
        let alarm = self.alarm();
        self.host.detached(|| alarm.sleep(time));
    }

    /// Whether it is time to [pause](Self::pause).
    pub(super) fn is_pause_due(&self) -> bool {
        self.pause.get().is_some_and(Deadline::has_passed)
    }

    /// Lets the host do its own work. The thread neither holds a region nor stands in a line.
    pub(super) fn pause(&self) -> Result<(), Ended> {
        self.pause.set(None);
        self.host.check_interrupts().then_some(()).ok_or(Ended::Failed)
    }
}
