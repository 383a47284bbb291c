//! A thread enters several regions together.

#![allow(unsafe_code, reason = "a caller's promise becomes a request")]

use super::joint::{self, FalseAt, Holds, Tester, try_take};
use super::listening::Listening;
use super::sleeper::Sleeper;
use crate::call::{
    Ended, Erased, Error, Hold, Host, Outcome, Request, Role, Seniority, Span, Terms,
};
use crate::raw::region::RawRegion;
use crate::wait::Timeout;
use crate::watch::SeveralWatched;

/// How often a thread that waits for one region looks whether another has been closed.
const CLOSE_INTERVAL: Timeout = Timeout::from_nanos(100_000_000);

/// In nanoseconds. It is long enough to poll, to sleep and to be woken.
const FIRST_PATIENCE: u64 = 100_000;

/// How long a thread holds some regions while it waits for another (A3, A4).
///
/// At first it only tries. Calls that wait for each other in a circle cannot all go up in address, so
/// one of them gives way first.
fn patience(failures: u32, goes_up: bool) -> Timeout {
    let doubled = |times| FIRST_PATIENCE.saturating_mul(2u64.saturating_pow(times));
    Timeout::from_nanos(failures.checked_sub(1).map_or(0, |n| doubled(n + u32::from(goes_up))))
}

/// Waits until all `regions` are free and the request's guard is true. With [`Outcome::Inside`] the
/// calling thread holds each of them, in `role`, and leaves each as usual. Only this thread runs the guard.
///
/// # Safety
///
/// `request` may be evaluated by this thread while it holds all the regions.
#[inline]
pub unsafe fn enter_all(
    regions: &[&RawRegion],
    request: &impl Request,
    role: Role,
    terms: Terms<'_>,
    host: &impl Host,
) -> Result<Outcome, Error> {
    joint::check_count(regions.len(), &terms)?;
    let call = All {
        regions,
        // SAFETY: the caller's promise.
        guard: unsafe { Erased::new(request) },
        tester: Tester {
            watched: SeveralWatched::begin(regions.iter().copied(), Some(&terms), host),
        },
        false_at: FalseAt::default(),
    };
    match call.enter(&terms, host) {
        Ok(holds) => holds.begin_body(&call.tester, true, |hold| hold.give_to_caller(role)),
        Err(ended) => return ended.result(),
    }
    Ok(Outcome::Inside)
}

struct All<'a> {
    regions: &'a [&'a RawRegion],
    guard: Erased<'a>,
    tester: Tester,
    false_at: FalseAt,
}

/// Where an attempt stopped short of entering.
enum Stopped<'a> {
    /// It holds nothing, and this region was in the way.
    Busy(&'a RawRegion),
    /// It holds them all.
    GuardFalse(Holds<'a, 'a>),
}

impl<'a> All<'a> {
    #[inline]
    fn enter(&self, terms: &Terms<'_>, host: &impl Host) -> Result<Holds<'a, 'a>, Ended> {
        let before_answering = |ended| joint::before_answering(self.regions.iter().copied(), ended);
        // Whatever is wrong with the regions shows as one that cannot be taken.
        let mut holds = Holds::none(self.regions);
        let stopped = match holds.take_rest(try_take) {
            Some(busy) => {
                holds.release(host);
                Stopped::Busy(busy)
            }
            None => match self.test(holds, terms, host).map_err(before_answering)? {
                Ok(inside) => return Ok(inside),
                Err(stopped) => stopped,
            },
        };
        self.enter_slowly(stopped, terms, host)
    }

    #[inline]
    fn test(
        &self,
        holds: Holds<'a, 'a>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Result<Holds<'a, 'a>, Stopped<'a>>, Ended> {
        match self.tester.test(&holds, self.guard, terms, &self.false_at) {
            Ok(true) => Ok(Ok(holds)),
            Ok(false) => Ok(Err(Stopped::GuardFalse(holds))),
            Err(ended) => {
                holds.release(host);
                Err(ended)
            }
        }
    }

    #[inline(never)]
    fn enter_slowly(
        &self,
        mut stopped: Stopped<'a>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Holds<'a, 'a>, Ended> {
        let wait = |sleeper: &Sleeper<'_, _>| {
            let mut poller = sleeper.poller(self.regions[0]);
            loop {
                let first = match stopped {
                    Stopped::Busy(region) => region,
                    Stopped::GuardFalse(holds) => {
                        let exits = || joint::exits(self.regions.iter().copied());
                        if let Err(error) = sleeper.check_limits() {
                            holds.release(host);
                            return Err(error.into());
                        }
                        self.tester
                            .watched
                            .iter()
                            .for_each(|it| it.waits_for_guard(self.regions[0]));
                        if let Some(poller) =
                            poller.as_mut().and_then(|it| it.is_willing().then_some(it))
                        {
                            holds.release(host);
                            let has_changed = || Some(exits()) != self.false_at.get();
                            poller.until(sleeper.terms.deadline, exits, |_| {
                                has_changed().then_some(())
                            });
                        } else {
                            self.sleep_until_change(holds, sleeper)?;
                        }
                        self.regions[0]
                    }
                };
                match self.test(self.gather(first, sleeper)?, &sleeper.terms, host)? {
                    Ok(inside) => return Ok(inside),
                    Err(again) => stopped = again,
                }
            }
        };
        // Once the call no longer counts as waiting, a region may be freed.
        let regions = self.regions.iter().copied();
        Sleeper::run(regions.clone(), Span::All, terms, host, |sleeper| {
            wait(sleeper).map_err(|ended| joint::before_answering(regions, ended))
        })
    }

    /// Gives up the regions, and sleeps until a body has ended in one of them (A1).
    fn sleep_until_change(
        &self,
        holds: Holds<'a, 'a>,
        sleeper: &Sleeper<'_, impl Host>,
    ) -> Result<(), Ended> {
        let alarm = sleeper.alarm();
        alarm.reset();
        let listen = |(region, hold)| {
            Listening::start(region, sleeper.call(region, self.guard), &hold, alarm)
        };
        let listening: Result<Vec<_>, _> = holds.each().map(listen).collect();
        holds.release(sleeper.host);
        let listening = listening?;
        // The reset may have undone the news of a cancellation.
        sleeper.check_limits()?;
        sleeper.sleep(sleeper.wake_time(self.regions[0]));
        drop(listening);
        if sleeper.is_pause_due() { sleeper.pause() } else { Ok(()) }
    }

    /// Takes all the regions, beginning with `first`.
    fn gather(
        &self,
        mut first: &'a RawRegion,
        sleeper: &Sleeper<'_, impl Host>,
    ) -> Result<Holds<'a, 'a>, Ended> {
        let sorted = joint::sorted(self.regions, false)?;
        for failures in 0.. {
            let others = sorted.iter().copied().filter(|&region| !std::ptr::eq(region, first));
            let order: Vec<_> = [first].into_iter().chain(others).collect();
            let mut holds = Holds::none(&order);
            holds.add(self.take_alone(first, sleeper)?);
            let (busy, ended) = loop {
                let Some(next) = holds.take_rest(try_take) else {
                    return Ok(holds.reordered(self.regions));
                };
                let goes_up = next.occupancy.address() > first.occupancy.address();
                let until = match patience(failures, goes_up) {
                    Timeout::ZERO => break (next, Error::Timeout.into()),
                    patience => patience.start(),
                };
                match sleeper.take(next, until, sleeper.terms.token, &mut Seniority::default()) {
                    Ok(hold) => holds.add(hold),
                    Err(ended) => break (next, ended),
                }
            };
            holds.release(sleeper.host);
            if ended != Error::Timeout.into() {
                return Err(ended);
            }
            sleeper.check_limits()?;
            first = busy;
        }
        unreachable!("patience has grown without limit")
    }

    /// Takes `region` while the thread holds no other (A3).
    #[inline(never)]
    fn take_alone(
        &self,
        region: &'a RawRegion,
        sleeper: &Sleeper<'_, impl Host>,
    ) -> Result<Hold<'a>, Ended> {
        let mut seniority = Seniority::default();
        while !self.regions.iter().any(|region| region.occupancy.is_closed()) {
            if let Some(hold) = try_take(region) {
                return Ok(hold);
            }
            let until = sleeper.wake_time(region).min(CLOSE_INTERVAL.start());
            match sleeper.take(region, until, sleeper.terms.token, &mut seniority) {
                Err(Ended::Error(Error::Timeout)) => sleeper.check_limits()?,
                taken => return taken,
            }
            if sleeper.is_pause_due() {
                sleeper.pause()?;
            }
        }
        Err(Error::Closed.into())
    }
}
