//! Waiting for a region's next body, or for its close, without waiting to enter.

#![allow(unsafe_code, reason = "a listener on `rem` must not be forgotten")]

use std::sync::Arc;

use super::sleeper::Alarm;
use crate::call::{Call, Erased, Error, Hold, Host, Seniority, Terms, Wake};
use crate::engines::EngineRef;
use crate::engines::relay::{Relay, TaskWait};
use crate::engines::rem::Listener;
use crate::raw::region::RawRegion;
use crate::sys;
use crate::wait::Timeout;

/// A listener in `relay`'s line. It borrows nothing, so that a task can keep it.
pub(super) struct InLine<T>(TaskWait<T>);

impl<T: Wake> InLine<T> {
    /// Listens for the region's close, and with a `hold` for its next body too.
    pub(super) fn start(
        relay: &Relay,
        mut call: Call<'_, '_, impl Host>,
        hold: Option<&Hold<'_>>,
        task: &Arc<T>,
    ) -> Result<Self, Error> {
        call.occupancy.begin_wait();
        relay.listen(&mut call, hold, task).map(Self).inspect_err(|_| call.end_wait())
    }

    pub(super) fn has_heard(&self) -> bool {
        self.0.is_woken()
    }

    /// A listener is never given a turn. But once a body has ended, it keeps out new readers as any
    /// eligible writer does.
    pub(super) fn stop(mut self, region: &RawRegion, host: &impl Host) {
        if let EngineRef::Relay(relay) = region.engine_ref() {
            relay.recall_task(&mut self.0);
            if relay.readers() > 0 {
                let terms = Terms::within(Timeout::NEVER);
                let seniority = Seniority { since: Some(0), losses: 0 };
                let call = Call { seniority, ..region.call(Erased::UNGUARDED, &terms, host) };
                relay.reopen_to_readers(&call);
            }
        }
        region.occupancy.end_wait(true);
    }
}

/// A thread's listener on `rem`, until it is dropped.
pub(super) struct OnRem<'a> {
    region: &'a RawRegion,
    listener: Option<Listener<'a>>,
}

impl<'a> OnRem<'a> {
    /// As [`Listening::start`].
    pub(super) fn start(
        region: &'a RawRegion,
        mut call: Call<'_, '_, impl Host>,
        hold: &Hold<'_>,
        alarm: &'a Alarm,
    ) -> Result<Self, Error> {
        let EngineRef::Rem(rem) = region.engine_ref() else { return Err(Error::Unsupported) };
        let now = sys::now();
        rem.expect_listener(hold);
        // SAFETY: only this file's callers have it, on their stacks, and they forget nothing.
        let listener = unsafe { Listener::new(&rem.waiters, call.waiter_info(now, false), alarm) };
        region.occupancy.begin_wait();
        call.stand_in_line(now);
        let listening = Self { region, listener: Some(listener) };
        // Asked after the list's lock: the closer either finds this listener, or has been seen here.
        if call.is_shut_out() { Err(Error::Closed) } else { Ok(listening) }
    }
}

impl Drop for OnRem<'_> {
    fn drop(&mut self) {
        self.listener = None;
        self.region.occupancy.end_wait(true);
    }
}

/// A thread's listener on either engine, until it is dropped.
pub(super) struct Listening<'a, H: Host> {
    region: &'a RawRegion,
    host: &'a H,
    in_line: Option<InLine<Alarm>>,
    _on_rem: Option<OnRem<'a>>,
}

impl<'a, H: Host> Listening<'a, H> {
    /// Has `alarm` woken once the next body in `region` has ended, or once it is closed.
    pub(super) fn start(
        region: &'a RawRegion,
        call: Call<'_, 'a, H>,
        hold: &Hold<'_>,
        alarm: &'a Arc<Alarm>,
    ) -> Result<Self, Error> {
        let host = call.host;
        let (in_line, _on_rem) = match region.engine_ref() {
            EngineRef::Relay(relay) => (Some(InLine::start(relay, call, Some(hold), alarm)?), None),
            _ => (None, Some(OnRem::start(region, call, hold, alarm)?)),
        };
        Ok(Self { region, host, in_line, _on_rem })
    }
}

impl<H: Host> Drop for Listening<'_, H> {
    fn drop(&mut self) {
        self.in_line.take().into_iter().for_each(|in_line| in_line.stop(self.region, self.host));
    }
}
