//! A call's place at one region: the one interface between the waits and the engines.
//!
//! | | `relay` | `rem`, among several regions | `rem` or a shared region, alone |
//! |---|---|---|---|
//! | to `poll` | tries, or stands in line | tries, or listens | blocks in the engine |
//! | to `listen` | stands in line for the next body | is on a list beside the rooms | |
//! | to `claim` | has later entrants hold back | keeps the baton | |
//!
//! Only `relay` has places for tasks, and a shared region has none among several.

#![allow(unsafe_code, reason = "it passes on the promises that a place asks for")]

use std::task::Poll;

use super::dispatch::EngineRef;
use super::relay::{self, Owner, StackRoom};
use super::rem;
use crate::call::{Call, Ended, Error, Hold, Host, RawToken, Start};
use crate::wait::{Deadline, Timeout};

pub(crate) enum Place<'r> {
    InLine(relay::Place<'r>),
    Visiting(rem::Place<'r>),
    Blocking(EngineRef<'r>),
}

use Place::{Blocking, InLine, Visiting};

fn lease(call: &Call<'_, '_, impl Host>) -> Timeout {
    Timeout::from_nanos(relay::lease(call.options.span, call.seniority.lapses, false))
}

impl<'r> Place<'r> {
    /// For a thread that waits for this region alone. It allocates nothing.
    ///
    /// # Safety
    ///
    /// It is [ended](Self::end) before it is dropped, and each call that it is given outlives that.
    pub(crate) unsafe fn on_stack(engine: EngineRef<'r>, room: &'r mut StackRoom) -> Self {
        match engine {
            // SAFETY: the caller's promise.
            EngineRef::Relay(relay) => InLine(unsafe { relay::Place::on_stack(relay, room) }),
            _ => Blocking(engine),
        }
    }

    /// For any other call. Its `owner` is woken when there is news. A thread has an `alarm`, which
    /// waking the owner cancels.
    ///
    /// # Safety
    ///
    /// `owner` keeps the request of each call alive, or else it is ended with `outwaits_leavers`. With
    /// an alarm, it is not forgotten.
    pub(crate) unsafe fn on_heap(
        engine: EngineRef<'r>,
        owner: Owner,
        alarm: Option<&'r RawToken>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe {
            match (engine, alarm) {
                (EngineRef::Relay(relay), _) => Ok(InLine(relay::Place::on_heap(relay, owner))),
                (EngineRef::Rem(rem), Some(alarm)) => Ok(Visiting(rem::Place::new(rem, alarm))),
                _ => Err(Error::Unsupported),
            }
        }
    }

    /// Enters with the call's guard true, or else waits here. [`Error::Timeout`] means that the call's
    /// deadline has passed, or that the host has work to do.
    pub(crate) fn poll(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Poll<Result<Hold<'r>, Ended>> {
        match self {
            InLine(place) => place.poll(call, start),
            Visiting(place) => place.poll(call),
            Blocking(engine) => Poll::Ready(engine.wait(call, start)),
        }
    }

    /// Takes the region if the call may, and tests nothing. Beside readers it gets a share.
    pub(crate) fn take(&mut self, call: &Call<'r, '_, impl Host>) -> Option<Hold<'r>> {
        match self {
            InLine(place) => place.take(call),
            Visiting(place) => place.take(call),
            Blocking(_) => None,
        }
    }

    /// Waits here without entering, to be woken when a poll would be worth making.
    pub(crate) fn line_up(&mut self, call: &mut Call<'r, '_, impl Host>) -> Result<(), Ended> {
        match self {
            InLine(place) => Ok(place.line_up(call)?),
            Visiting(place) => place.line_up(call),
            Blocking(_) => Ok(()),
        }
    }

    /// Waits for the region's close, and for a body that makes the count of exits other than `exits`.
    pub(crate) fn listen(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        exits: Option<u32>,
        hold: Option<&Hold<'_>>,
    ) -> Result<(), Error> {
        match self {
            InLine(place) => place.listen(call, exits, hold.is_some()),
            Visiting(place) => place.listen(call, hold.filter(|_| exits.is_some())),
            Blocking(_) => Ok(()),
        }
    }

    /// Has the region kept for the call. It is woken once that has begun if the region `is_awaited`.
    /// The claim may use up the call's `hold`.
    pub(crate) fn claim(
        &mut self,
        call: &mut Call<'r, '_, impl Host>,
        is_awaited: bool,
        hold: &mut Option<Hold<'r>>,
    ) -> Result<(), Error> {
        match self {
            InLine(place) => place.claim(call, is_awaited),
            Visiting(place) if is_awaited => place.await_baton(call),
            Visiting(place) => place.listen_and_keep(call, hold, lease(call)),
            Blocking(_) => Ok(()),
        }
    }

    /// Whether a claim of its own is still in force.
    pub(crate) fn has_claim(&self) -> bool {
        match self {
            InLine(place) => place.has_claim(),
            Visiting(place) => place.needs_visit(),
            Blocking(_) => false,
        }
    }

    /// Whether a leaver has seen its guard fail, which its next poll will say.
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self, InLine(place) if place.has_failed())
    }

    /// Whether the region has been left free for it.
    pub(crate) fn is_kept(&self) -> bool {
        match self {
            InLine(place) => place.is_kept(),
            Visiting(place) => place.has_baton(),
            Blocking(_) => false,
        }
    }

    /// Whether it has been woken, or does not wait here.
    pub(crate) fn has_news(&self, call: &Call<'_, '_, impl Host>) -> bool {
        match self {
            InLine(place) => place.has_news(),
            Visiting(place) => place.has_news(call),
            Blocking(_) => true,
        }
    }

    /// For a call that is not going to poll: does what is due at [`next_look`](Self::next_look).
    pub(crate) fn look(&mut self, call: &mut Call<'_, '_, impl Host>) {
        match self {
            InLine(place) => place.look(call),
            Visiting(place) => place.look(call),
            Blocking(_) => {}
        }
    }

    /// When the call has to poll or look, even if it is not woken.
    pub(crate) fn next_look(&self) -> Deadline {
        match self {
            InLine(place) => place.next_look(),
            Visiting(place) => place.next_look(),
            Blocking(_) => Deadline::NEVER,
        }
    }

    /// Whether a thread has to [sleep](Self::sleep) here, since nothing else would wake it.
    pub(crate) fn needs_sleeper(&self) -> bool {
        match self {
            InLine(place) => !place.is_on_heap(),
            Visiting(place) => place.needs_visit(),
            Blocking(_) => true,
        }
    }

    /// Sleeps until there is news, or the call has to stop. It says whether the host has work to do.
    pub(crate) fn sleep(&mut self, call: &mut Call<'r, '_, impl Host>) -> bool {
        match self {
            InLine(place) => place.sleep(call),
            Visiting(place) => place.visit(call, lease(call)),
            // Its poll has slept.
            Blocking(_) => return true,
        }
        false
    }

    /// Leaves the line until the next poll, so that nobody depends on the call. It keeps its seniority
    /// and its claims. It says `false` if the call has to poll first.
    pub(crate) fn pause(&mut self, call: &mut Call<'_, '_, impl Host>, outwaits: bool) -> bool {
        match self {
            InLine(place) => return place.pause(call, outwaits),
            Visiting(place) => place.leave(),
            Blocking(_) => {}
        }
        true
    }

    /// Leaves the line for a call that may enter elsewhere. It is pending while a leaver is in the
    /// call's guard, and fails if that guard has.
    pub(crate) fn withdraw(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
    ) -> Poll<Result<(), Ended>> {
        match self {
            InLine(place) => return place.withdraw(call),
            Visiting(place) => place.leave(),
            Blocking(_) => {}
        }
        Poll::Ready(Ok(()))
    }

    /// Leaves the line for good. If it `outwaits_leavers`, none is in the call's guard afterwards.
    pub(crate) fn end(&mut self, call: &mut Call<'_, '_, impl Host>, outwaits_leavers: bool) {
        match self {
            InLine(place) => place.end(call, outwaits_leavers),
            Visiting(place) => place.leave(),
            Blocking(_) => {}
        }
    }
}
