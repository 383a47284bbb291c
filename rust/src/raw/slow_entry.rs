//! A thread's call on one region that does not get in at once: what is checked and tried before it waits.

use std::ops::ControlFlow::{Break, Continue};

use super::drivers;
use super::region::RawRegion;
use super::waits::{Inside, Kind};
use crate::call::{
    Call, Closing, Ended, Erased, Error, Hold, Host, Mode, RawOptions, Seniority, Start,
};
use crate::wait::Deadline;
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
        options: &RawOptions<'_>,
        host: &impl Host,
    ) -> Result<Hold<'r>, Ended> {
        if matches!(tried, Tried::Nothing | Tried::Taking) && self.my_hold().is_some() {
            return Err(Error::Deadlock.into());
        }
        if options.mode == Mode::Read && !self.engine_ref().has_line() {
            return Err(Error::Unsupported.into());
        }
        let watched = matches!(tried, Tried::Nothing) && watch::is_on(self);
        let attempt =
            |request: Erased<'_>| self.try_or_wait(self.call(request, options, host), tried);
        if watched { watch::enter(self, request, options, host, attempt) } else { attempt(request) }
    }

    fn try_or_wait<'r>(
        &'r self,
        call: Call<'r, '_, impl Host>,
        tried: Tried<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let start = match tried {
            Tried::Testing(hold) if self.is_drained() => {
                return Err(self.step_back(hold, Error::Closed.into(), call.host));
            }
            Tried::Testing(hold) => Start::GuardFalse(hold),
            Tried::Failing(hold) => return Err(self.step_back(hold, Ended::Failed, call.host)),
            Tried::Taking => Start::Outside,
            Tried::Nothing => {
                match self.engine_ref().try_take(call.options.mode, &self.occupancy) {
                    None => Start::Outside,
                    Some(hold) => {
                        hold.occupy();
                        match call.test(&hold) {
                            Ok(true) => return Ok(hold),
                            Ok(false) => Start::GuardFalse(hold),
                            Err(ended) => return Err(self.step_back(hold, ended, call.host)),
                        }
                    }
                }
            }
        };
        call.options.using_token(|| self.spin_or_wait(&call, start))
    }

    /// Most waits end while they spin, so the rest of a wait is not made before it is needed.
    fn spin_or_wait<'r>(
        &'r self,
        call: &Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let options = &call.options.starting_now();
        let call = Call { options, deadline: options.deadline, ..*call };
        let engine = self.engine_ref().to_spin_on(call.host);
        let count_out = || engine.iter().for_each(|_| self.occupancy.end_wait(false));
        let spun = match engine.inspect(|_| self.occupancy.begin_wait()) {
            Some(engine) => engine.spin(&call, start),
            None => Continue(start),
        };
        match spun {
            Break(result) => {
                let result = result.map_err(|ended| self.before_answering(ended));
                count_out();
                result
            }
            Continue(start) => {
                let (hold, result) =
                    drivers::wait_on_stack(self, &call, (start, Kind::One), &count_out);
                result.map(|()| hold.expect("it has entered"))
            }
        }
    }

    /// A wait from inside. It always comes back with the region.
    pub(super) fn step_out_and_back<'r>(
        &'r self,
        hold: Hold<'r>,
        request: Erased<'_>,
        options: &RawOptions<'_>,
        host: &impl Host,
    ) -> (Hold<'r>, Result<(), Ended>) {
        let call = self.call(request, options, host);
        let tested = if self.engine_ref().closed_elsewhere() == Some(Closing::AtOnce) {
            Err(Error::Closed.into())
        } else if self.is_damaged() {
            Err(Error::OwnerDied.into())
        } else {
            call.test(&hold)
        };
        if tested != Ok(false) {
            return (hold, tested.map(drop));
        }
        let wait = (Start::SteppingOut(hold), Kind::Inside(Inside::default()));
        let (hold, result) =
            options.using_token(|| drivers::wait_on_stack(self, &call, wait, &|| ()));
        (hold.expect("it always comes back"), result)
    }

    /// A call that only tests its guard.
    pub(super) fn call<'r, 'a, H>(
        &'r self,
        request: Erased<'a>,
        options: &'a RawOptions<'a>,
        host: &'a H,
    ) -> Call<'r, 'a, H> {
        Call {
            request,
            options,
            host,
            occupancy: &self.occupancy,
            sleeps: None,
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
}
