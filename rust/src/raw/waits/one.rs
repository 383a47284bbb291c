//! A wait's entry to one region.

use std::sync::atomic::AtomicU64;
use std::task::{Poll, ready};

use crate::call::{Call, Ended, Erased, Error, Hold, Host, Mode, RawOptions, Seniority, Start};
use crate::engines::Place;
use crate::raw::region::RawRegion;
use crate::wait::Deadline;

/// What a driver brings to each step of a wait.
pub(crate) struct Context<'a, H> {
    /// Their deadline is the wait's end.
    pub(crate) options: RawOptions<'a>,
    pub(crate) host: &'a H,
    /// When the driver needs its thread back, at the latest.
    pub(crate) until: Deadline,
    /// The wait has only borrowed its guards, so it cannot end while a leaver is in one.
    pub(crate) outwaits_leavers: bool,
}

impl<'a, H> Context<'a, H> {
    pub(super) fn with_options(&self, options: RawOptions<'a>) -> Self {
        Self { options, ..*self }
    }

    /// Why the wait must end, if it must.
    pub(super) fn reason_to_stop(&self) -> Option<Error> {
        self.options.reason_to_stop(self.options.deadline)
    }
}

/// The region counts it as a waiting call from its making to its [end](Self::count_out).
pub(crate) struct One<'r> {
    pub(super) region: &'r RawRegion,
    pub(super) request: Erased<'r>,
    pub(super) place: Place<'r>,
    pub(super) seniority: Seniority,
    /// It is on its way back into a body.
    pub(super) returning: bool,
    /// What the wait has of the region.
    pub(super) hold: Option<Hold<'r>>,
    start: Start<'r>,
    /// The region's count of sleeps. It is found beforehand, since a served call cannot ask.
    sleeps: Option<&'r AtomicU64>,
    /// A leaver has run its body and counted it out, so the region may be gone.
    is_served: bool,
}

impl<'r> One<'r> {
    pub(crate) fn new(
        region: &'r RawRegion,
        request: Erased<'r>,
        place: Place<'r>,
        start: Start<'r>,
    ) -> Self {
        region.occupancy.begin_wait();
        let (seniority, sleeps) = (Seniority::default(), region.sleeps());
        Self {
            region,
            request,
            place,
            seniority,
            returning: false,
            hold: None,
            start,
            sleeps,
            is_served: false,
        }
    }

    /// Takes a `step` at its place. The step may use or give the entry's hold.
    pub(super) fn at_place<H: Host, R>(
        &mut self,
        cx: &Context<'_, H>,
        step: impl FnOnce(&mut Place<'r>, &mut Call<'r, '_, H>, &mut Option<Hold<'r>>) -> R,
    ) -> R {
        let mut call = Call {
            request: self.request,
            options: &cx.options,
            host: cx.host,
            occupancy: &self.region.occupancy,
            sleeps: self.sleeps,
            deadline: cx.until.min(cx.options.deadline),
            returning: self.returning,
            seniority: self.seniority,
        };
        let result = step(&mut self.place, &mut call, &mut self.hold);
        self.seniority = call.seniority;
        result
    }

    /// Enters with its guard true, or else waits at its place.
    pub(super) fn poll(&mut self, cx: &Context<'_, impl Host>) -> Poll<Result<(), Ended>> {
        let start = std::mem::replace(&mut self.start, Start::Outside);
        let result = ready!(self.at_place(cx, |place, call, _| place.poll(call, start)));
        self.is_served = matches!(result, Err(Ended::Served));
        match result {
            // Whether it is the wait's time that is up, or only the driver's, is decided in one place.
            Err(Ended::Error(Error::Timeout)) => Poll::Pending,
            result => Poll::Ready(result.map(|hold| self.hold = Some(hold))),
        }
    }

    /// Enters if that takes no waiting, and otherwise does nothing.
    #[inline(never)]
    pub(super) fn try_now(&mut self, cx: &Context<'_, impl Host>) -> Poll<Result<(), Ended>> {
        let region = self.region;
        let passes = self.at_place(cx, |place, call, hold| {
            *hold = place.take(call);
            match hold {
                Some(hold) => match call.test(hold)? {
                    false if region.is_drained() => Err(Ended::from(Error::Closed)),
                    passes => Ok(passes && hold.mode() == Mode::Write),
                },
                None if call.is_shut_out() => Err(Error::Closed.into()),
                None => Ok(false),
            }
        });
        if passes != Ok(true) {
            self.let_go(cx);
        }
        if passes? { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Waits at its place without entering.
    #[inline(never)]
    pub(super) fn line_up(&mut self, cx: &Context<'_, impl Host>) -> Result<(), Ended> {
        self.at_place(cx, |place, call, _| place.line_up(call))
    }

    #[inline(never)]
    pub(super) fn has_news(&mut self, cx: &Context<'_, impl Host>) -> bool {
        self.at_place(cx, |place, call, _| place.has_news(call))
    }

    #[inline(never)]
    pub(super) fn look(&mut self, cx: &Context<'_, impl Host>) {
        self.at_place(cx, |place, call, _| place.look(call));
    }

    #[inline(never)]
    pub(super) fn pause(&mut self, cx: &Context<'_, impl Host>) -> bool {
        self.at_place(cx, |place, call, _| place.pause(call, cx.outwaits_leavers))
    }

    /// Leaves the line, but goes on counting as a call that waits.
    #[inline(never)]
    pub(super) fn withdraw(&mut self, cx: &Context<'_, impl Host>) -> Poll<Result<(), Ended>> {
        self.stop_showing_in_line();
        self.at_place(cx, |place, call, _| place.withdraw(call))
    }

    fn stop_showing_in_line(&mut self) {
        if std::mem::take(&mut self.seniority.is_in_line) {
            self.region.occupancy.leave_line();
        }
    }

    /// Gives up its hold, with no body run.
    #[inline(never)]
    pub(super) fn let_go(&mut self, cx: &Context<'_, impl Host>) {
        if let Some(hold) = self.hold.take() {
            self.region.engine_ref().leave(hold, false, cx.host);
        }
    }

    #[inline(never)]
    pub(super) fn leave_line(&mut self, cx: &Context<'_, impl Host>) {
        // It may have to wait for a leaver that is in its guard, but no longer waits for the region.
        if cx.outwaits_leavers && !self.place.needs_sleeper() {
            self.stop_showing_in_line();
        }
        self.at_place(cx, |place, call, _| place.end(call, cx.outwaits_leavers));
    }

    /// The last step. The region may be freed afterwards, unless the entry has a hold.
    pub(super) fn count_out(&mut self, ended: Option<Ended>) {
        if !self.is_served {
            ended.map(|ended| self.region.before_answering(ended));
            self.region.occupancy.end_wait(self.seniority.is_in_line);
        }
    }
}
