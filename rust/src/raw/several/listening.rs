//! Waiting for a region's next body, or for its close, without waiting to enter.

#![allow(unsafe_code, reason = "a listener on `rem` must not be forgotten")]

use std::sync::Arc;

use super::sleeper::Alarm;
use crate::call::{Call, Error, Hold, Host, Wake};
use crate::engines::EngineRef;
use crate::engines::relay::{Relay, TaskWait};
use crate::engines::rem::Listener;
use crate::raw::region::RawRegion;
use crate::sys;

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

    /// A listener is never given a turn, so it owes nobody anything.
    pub(super) fn stop(mut self, region: &RawRegion) {
        if let EngineRef::Relay(relay) = region.engine_ref() {
            relay.recall_task(&mut self.0);
        }
        region.occupancy.end_wait(true);
    }
}

/// A thread's listener on either engine, until it is dropped.
pub(super) struct Listening<'a> {
    region: &'a RawRegion,
    in_line: Option<InLine<Alarm>>,
    on_rem: Option<Listener<'a>>,
}

impl<'a> Listening<'a> {
    /// Has `alarm` woken once the next body in `region` has ended, or once it is closed.
    pub(super) fn start(
        region: &'a RawRegion,
        mut call: Call<'_, '_, impl Host>,
        hold: &Hold<'_>,
        alarm: &'a Arc<Alarm>,
    ) -> Result<Self, Error> {
        let rem = match region.engine_ref() {
            EngineRef::Relay(relay) => {
                let in_line = Some(InLine::start(relay, call, Some(hold), alarm)?);
                return Ok(Self { region, in_line, on_rem: None });
            }
            EngineRef::Rem(rem) => rem,
            EngineRef::Shared(_) => return Err(Error::Unsupported),
        };
        let now = sys::now();
        rem.expect_listener(hold);
        // SAFETY: only this file's callers have it, on their stacks, and they forget nothing.
        let on_rem = unsafe { Listener::new(&rem.waiters, call.waiter_info(now, false), alarm) };
        region.occupancy.begin_wait();
        call.stand_in_line(now);
        let listening = Self { region, in_line: None, on_rem: Some(on_rem) };
        // Asked after the list's lock: the closer either finds this listener, or has been seen here.
        if call.is_shut_out() { Err(Error::Closed) } else { Ok(listening) }
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        if let Some(in_line) = self.in_line.take() {
            in_line.stop(self.region);
        } else {
            self.on_rem = None;
            self.region.occupancy.end_wait(true);
        }
    }
}
