//! The place of a thread that waits for other regions too.
//!
//! It can sleep on one region's semaphore at most. So it *visits* a region that is held, by arriving
//! there as anybody does, and it claims one by keeping the baton.

#![allow(unsafe_code, reason = "a listener must not be forgotten")]

use std::task::Poll;

use super::engine::Rem;
use super::waiters::Listener;
use crate::call::{Call, Ended, Erased, Error, Hold, Host, RawOptions, RawToken, Start};
use crate::sys;
use crate::wait::{Deadline, Timeout};

/// What the call is waiting for here.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaits {
    /// It has news, or has not begun.
    Nothing,
    Baton,
    Close,
    /// The count of exits to be other than this.
    Body(u32),
}

pub(crate) struct Place<'r> {
    rem: &'r Rem,
    /// Cancelling this wakes the thread.
    alarm: &'r RawToken,
    awaits: Awaits,
    /// The region was draining already when the call began to listen.
    was_draining: bool,
    listener: Option<Listener<'r>>,
    /// The baton, and until when it may be kept without entering.
    kept: Option<(Hold<'r>, Deadline)>,
}

impl<'r> Place<'r> {
    /// # Safety
    ///
    /// It is dropped, and not forgotten.
    pub(crate) unsafe fn new(rem: &'r Rem, alarm: &'r RawToken) -> Self {
        Self {
            rem,
            alarm,
            awaits: Awaits::Nothing,
            was_draining: false,
            listener: None,
            kept: None,
        }
    }

    pub(crate) fn has_news(&self, call: &Call<'_, '_, impl Host>) -> bool {
        call.is_shut_out()
            || self.awaits == Awaits::Nothing
            || matches!(self.awaits, Awaits::Body(exits)
                if exits != self.rem.exits() || call.occupancy.is_draining() != self.was_draining)
    }

    pub(crate) fn has_baton(&self) -> bool {
        self.kept.is_some()
    }

    pub(crate) fn needs_visit(&self) -> bool {
        self.awaits == Awaits::Baton
    }

    pub(crate) fn next_look(&self) -> Deadline {
        self.kept.as_ref().map_or(Deadline::NEVER, |&(_, until)| until)
    }

    /// Passes the baton on if it has been kept for long enough.
    pub(crate) fn look(&mut self, call: &mut Call<'_, '_, impl Host>) {
        if self.next_look().has_passed() {
            call.seniority.lapses = call.seniority.lapses.saturating_add(1);
            self.let_go();
        }
    }

    pub(crate) fn take(&mut self, call: &Call<'r, '_, impl Host>) -> Option<Hold<'r>> {
        let kept = self.kept.take().map(|(baton, _)| baton);
        kept.or_else(|| self.rem.try_take(call.occupancy)).inspect(Hold::occupy)
    }

    /// Enters if the call can. If not, it listens for the next body, or needs a visit.
    pub(crate) fn poll(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
    ) -> Poll<Result<Hold<'r>, Ended>> {
        if !self.has_news(call) {
            return Poll::Pending;
        }
        let Some(baton) = self.take(call) else {
            self.await_baton(call)?;
            return Poll::Pending;
        };
        (self.awaits, self.listener) = (Awaits::Nothing, None);
        let listened = match call.test(&baton) {
            Ok(true) => return Poll::Ready(Ok(baton)),
            Ok(false) => match self.listen(call, Some(&baton)) {
                Ok(()) if !self.was_draining => Ok(()),
                _ => Err(Error::Closed.into()),
            },
            Err(ended) => Err(ended),
        };
        self.rem.leave(baton, false);
        listened.map_or_else(|ended| Poll::Ready(Err(ended)), |()| Poll::Pending)
    }

    /// Has the call woken when a poll would be worth making. No leaver can test its guard for it.
    pub(crate) fn line_up(&mut self, call: &mut Call<'r, '_, impl Host>) -> Result<(), Ended> {
        self.awaits = Awaits::Nothing;
        if let Poll::Ready(baton) = self.poll(call)? {
            self.rem.leave(baton, false);
            self.alarm.cancel();
        }
        Ok(())
    }

    pub(crate) fn await_baton(&mut self, call: &Call<'_, '_, impl Host>) -> Result<(), Error> {
        (self.awaits, self.listener) = (Awaits::Baton, None);
        if call.is_shut_out() { Err(Error::Closed) } else { Ok(()) }
    }

    /// Has the call woken once the region is closed. With the `baton`, the next body wakes it too.
    pub(crate) fn listen(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
        baton: Option<&Hold<'_>>,
    ) -> Result<(), Error> {
        self.let_go();
        baton.inspect(|baton| self.rem.expect_listener(baton));
        self.awaits = baton.map_or(Awaits::Close, |_| Awaits::Body(self.rem.exits()));
        let now = sys::now();
        // SAFETY: the promise made to `new`.
        self.listener =
            Some(unsafe { Listener::new(&self.rem.waiters, call.waiter_info(now), self.alarm) });
        call.stand_in_line(now);
        // Asked after the list's lock: the closer either finds this listener, or has been seen here.
        self.was_draining = call.occupancy.is_draining();
        if call.is_shut_out() { Err(Error::Closed) } else { Ok(()) }
    }

    /// Keeps the region for `lease` at most, if the call has its baton or can get that at once.
    pub(crate) fn listen_and_keep(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        hold: &mut Option<Hold<'r>>,
        lease: Timeout,
    ) -> Result<(), Error> {
        let baton = hold.take().or_else(|| self.take(call));
        let listened = self.listen(call, None);
        self.kept = baton.map(|baton| (baton, lease.start()));
        listened
    }

    /// Sleeps until it has the baton, which it keeps, or until the alarm or the call's deadline.
    pub(crate) fn visit(&mut self, call: &mut Call<'r, '_, impl Host>, lease: Timeout) {
        let options = &RawOptions { token: Some(self.alarm), only_if: false, ..*call.options };
        let mut visit = Call { request: Erased::UNGUARDED, options, ..*call };
        if let Ok(baton) = self.rem.wait(&mut visit, Start::Outside) {
            self.awaits = Awaits::Nothing;
            baton.occupy();
            self.kept = Some((baton, lease.start()));
        }
        call.seniority = visit.seniority;
    }

    pub(crate) fn leave(&mut self) {
        (self.awaits, self.listener) = (Awaits::Nothing, None);
        self.let_go();
    }

    fn let_go(&mut self) {
        self.kept.take().into_iter().for_each(|(baton, _)| self.rem.leave(baton, false));
    }
}
