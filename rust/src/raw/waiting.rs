//! A thread's call that does not get in at once. Every wait ends up in [`RawRegion::wait`].

use super::region::RawRegion;
use crate::call::{Call, Ended, Erased, Error, Hold, Host, Mode, Seniority, Start, Terms};
use crate::engines::EngineRef;
use crate::wait::{Deadline, Timeout};
use crate::watch::{self, Observed};

/// How far the inlined part of an entry got.
pub(super) enum Tried<'r> {
    Nothing,
    /// It found the region held.
    Taking,
    /// It took the region, and found it closed or its guard false.
    Testing(Hold<'r>),
    /// It took the region, and its guard failed.
    Failing(Hold<'r>),
}

impl RawRegion {
    /// Everything about an entry that the inlined part leaves out.
    #[inline]
    pub(super) fn enter_slowly<'r>(
        &'r self,
        request: Erased<'_>,
        tried: Tried<'r>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> Result<Hold<'r>, Ended> {
        if matches!(tried, Tried::Nothing | Tried::Taking) && self.my_hold().is_some() {
            return Err(Error::Deadlock.into());
        }
        if terms.mode == Mode::Read && !matches!(self.engine_ref(), EngineRef::Relay(_)) {
            return Err(Error::Unsupported.into());
        }
        let watched = matches!(tried, Tried::Nothing) && watch::is_on(self);
        let attempt =
            |request: Erased<'_>| self.try_or_wait(self.call(request, terms, host), tried);
        if watched { watch::enter(self, request, terms, host, attempt) } else { attempt(request) }
    }

    fn try_or_wait<'r>(
        &'r self,
        mut call: Call<'r, '_, impl Host>,
        tried: Tried<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let start = match tried {
            Tried::Testing(hold) => Start::GuardFalse(hold),
            Tried::Failing(hold) => return Err(self.step_back(hold, Ended::Failed, call.host)),
            Tried::Taking => Start::Outside,
            Tried::Nothing => match self.engine_ref().try_take(call.terms.mode, &self.occupancy) {
                None => Start::Outside,
                Some(hold) => {
                    hold.occupy();
                    match call.test(&hold) {
                        Ok(true) => return Ok(hold),
                        Ok(false) => Start::GuardFalse(hold),
                        Err(ended) => return Err(self.step_back(hold, ended, call.host)),
                    }
                }
            },
        };
        self.occupancy.begin_wait();
        let result = call.terms.using_token(|| self.wait(&mut call, start));
        // The leaver has counted a served call out, and the region may be gone.
        if !matches!(result, Err(Ended::Served)) {
            call.end_wait();
        }
        result
    }

    /// A wait from inside. It always comes back with the region.
    pub(super) fn step_out_and_back<'r>(
        &'r self,
        hold: Hold<'r>,
        request: Erased<'_>,
        terms: &Terms<'_>,
        host: &impl Host,
    ) -> (Hold<'r>, Result<(), Ended>) {
        let mut call = self.call(request, terms, host);
        let tested = if self.engine_ref().is_closed_elsewhere() {
            Err(Error::Closed.into())
        } else if self.is_damaged() {
            Err(Error::OwnerDied.into())
        } else {
            call.test(&hold)
        };
        if tested != Ok(false) {
            return (hold, tested.map(drop));
        }
        self.occupancy.begin_wait();
        let back = terms.using_token(|| match self.wait(&mut call, Start::SteppingOut(hold)) {
            Ok(hold) => (hold, Ok(())),
            Err(ended) => {
                let hold = self.come_back(&mut call);
                let result = match ended {
                    _ if self.is_damaged() => Err(Error::OwnerDied.into()),
                    // A timeout has to mean that the guard is still false.
                    Ended::Error(Error::Timeout) => {
                        call.test(&hold).and_then(|passes| passes.then_some(()).ok_or(ended))
                    }
                    _ => Err(ended),
                };
                (hold, result)
            }
        });
        call.end_wait();
        back
    }

    /// Takes the region again, whatever it takes, for a wait from inside that has failed.
    fn come_back<'r>(&'r self, call: &mut Call<'r, '_, impl Host>) -> Hold<'r> {
        let terms = &Terms { mode: call.terms.mode, ..Terms::within(Timeout::NEVER) };
        let mut back = Call { request: Erased::UNGUARDED, terms, returning: true, ..*call };
        let hold = self.wait(&mut back, Start::Outside);
        call.seniority = back.seniority;
        hold.expect("nothing stops a call that is returning")
    }

    /// The one wait path. It waits in the engine, and comes out now and then if the host has to
    /// check for interrupts, or if check mode wants the guard tested again.
    #[inline(never)]
    pub(super) fn wait<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        mut start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let (engine, end) = (self.engine_ref(), call.terms.end());
        let hears_signals = matches!(engine, EngineRef::Shared(_));
        let ended = loop {
            let interval =
                call.host.interrupt_interval(hears_signals).min(watch::retest_interval(self));
            call.deadline = end.min(interval.start());
            match engine.wait(call, start) {
                Err(Ended::Error(Error::Timeout)) => {}
                done @ (Ok(_) | Err(Ended::Served)) => return done,
                Err(ended) => break ended,
            }
            if end.has_passed() {
                break call.terms.expiry().into();
            }
            if !call.host.check_interrupts() && !call.returning {
                break Ended::Failed;
            }
            start = Start::Outside;
        };
        engine.give_up(call);
        Err(self.before_answering(ended))
    }

    pub(super) fn call<'r, 'a, H>(
        &'r self,
        request: Erased<'a>,
        terms: &'a Terms<'a>,
        host: &'a H,
    ) -> Call<'r, 'a, H> {
        Call {
            request,
            terms,
            host,
            occupancy: &self.occupancy,
            sleeps: self.settings().and_then(|settings| Some(&settings.counters()?.sleeps)),
            deadline: Deadline::NEVER,
            returning: false,
            seniority: Seniority::default(),
        }
    }

    /// Gives up the region without having run a body.
    #[cold]
    pub(super) fn step_back(&self, hold: Hold<'_>, ended: Ended, host: &impl Host) -> Ended {
        self.engine_ref().leave(hold, false, host);
        self.before_answering(ended)
    }

    /// Does what has to come before a caller hears how its call ended.
    pub(super) fn before_answering(&self, ended: Ended) -> Ended {
        if ended == Error::Closed.into() {
            self.wait_for_closer();
        }
        ended
    }
}
