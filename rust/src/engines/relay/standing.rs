//! What a call that waits for more than this region needs: to stand in line, to listen and to claim,
//! all without entering.
//!
//! A guard that spans other regions cannot be tested by a leaver. Its call *listens* instead: it stands
//! in line with the count of exits as its key.

#![allow(unsafe_code, reason = "the count of exits is a request")]

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::duty::Due;
use super::entering::{Attempt, tested_in_line};
use super::place::Place;
use super::state::{CLAIMED, QUEUED};
use super::waiter::{Position, Purpose};
use crate::call::{Call, Erased, Error, Goal, Hold, Host, Identity, Relation, Request};

#[repr(transparent)]
struct Exits(AtomicU32);

// SAFETY: it only reads the count of the region that it is part of. No code is at address 2.
unsafe impl Request for Exits {
    /// Never met. A listener for a change has a goal of its own.
    fn goal(&self) -> Goal {
        Goal::Key(Relation::Equal, -1)
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        Some(self.0.load(Relaxed).into())
    }

    fn identity(&self) -> Identity {
        [2, 0, 0]
    }
}

impl<'r> Place<'r> {
    /// Takes the region if the call may, and leaves its place in line as it is. Beside readers it
    /// gets a share, which is good for testing a guard.
    pub(crate) fn take(&self, call: &Call<'r, '_, impl Host>) -> Option<Hold<'r>> {
        let mut attempt = Attempt::default();
        (attempt.invited, attempt.only_tests) = (self.ticket.is_some(), true);
        self.relay.take(call, &mut attempt)
    }

    /// Has the call woken when a poll would be worth making.
    pub(crate) fn line_up(&mut self, call: &mut Call<'_, '_, impl Host>) -> Result<(), Error> {
        self.replace(call, (tested_in_line(call), Purpose::Enter), true)
    }

    /// Has the call woken once the region is closed, or its count of exits is not `exits`. If it
    /// `is_held` by the call, that count is known to be up to date.
    pub(crate) fn listen(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
        exits: Option<u32>,
        is_held: bool,
    ) -> Result<(), Error> {
        // SAFETY: `Exits` is transparent. It is part of the region, whose holders alone evaluate it.
        let mut request = unsafe { Erased::new(&*(&raw const self.relay.exits).cast::<Exits>()) };
        if let Some(exits) = exits {
            request.goal = Goal::Key(Relation::NotEqual, exits.into());
        }
        self.replace(call, (request, Purpose::Listen), exits.is_some() && !is_held)
    }

    /// Has the region kept for the call, and the call woken once the region is free for it.
    pub(crate) fn claim(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
        is_awaited: bool,
    ) -> Result<(), Error> {
        if !is_awaited && self.has_claim() && self.waits_elsewhere {
            return Ok(());
        }
        self.waits_elsewhere = !is_awaited;
        self.replace(call, (Erased::UNGUARDED, Purpose::Claim), true)
    }

    /// Puts a new node in the queue, and then takes any earlier one out. It has no guard of the call's
    /// that a leaver could still be in.
    fn replace(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
        (request, purpose): (Erased<'_>, Purpose),
        is_untested: bool,
    ) -> Result<(), Error> {
        let (relay, verdict) = (self.relay, self.verdict());
        let earlier = self.ticket.take();
        self.note_verdict(call, verdict);
        self.woken = None;
        let joined = self.stand(call, (request, purpose), |line, node, call| {
            // Asked under the lock: the closer either finds this waiter, or has been seen here.
            if call.is_shut_out() {
                return (Err(Error::Closed), Due::Nothing);
            }
            if purpose == Purpose::Claim {
                relay.state.set(CLAIMED);
                line.file(node, Position::Claim);
            } else {
                relay.state.set(QUEUED);
                node.queued.untested.set(is_untested);
                line.push(node);
            }
            (Ok(true), if is_untested { Due::Arrival } else { Due::Nothing })
        });
        if let Some(Err(being_tested)) = earlier.map(|ticket| self.take_out(call, ticket)) {
            // SAFETY: it is on the heap, and the leaver will take it out.
            unsafe { being_tested.give_up(false) };
        }
        if purpose != Purpose::Enter {
            self.reopen_to_readers(call);
        }
        joined.map(drop)
    }
}
