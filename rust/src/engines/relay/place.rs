//! A call's place in the line: getting a node for it, hearing news of it, and leaving it.

#![allow(unsafe_code, reason = "a place answers for the life of its node")]

use std::task::Poll;

use super::duty::Due;
use super::engine::Relay;
use super::mailbox::{KEPT_BLINDLY, LAPSED, RIPE, Verdict};
use super::overtaking::BlindLooks;
use super::queue::Line;
use super::state::{CLAIMED, GATES, ONE_READER, WAKING, WRITER_WAITS};
use super::ticket::{Home, Owner, StackRoom, Ticket};
use super::waiter::{Node, Position, Purpose, Waiter};
use crate::call::{Call, Ended, Erased, Error, Host, Mode};
use crate::sys;
use crate::wait::Deadline;

/// What a call keeps from one look at a region to the next.
pub(crate) struct Place<'r> {
    pub(super) relay: &'r Relay,
    /// The region's, which a waiter that may have been served cannot ask (R4).
    pub(super) is_fair: bool,
    home: Home<'r>,
    pub(super) ticket: Option<Ticket>,
    /// What the node of that ticket is for.
    pub(super) purpose: Purpose,
    /// The wake-up of that node has been taken from its semaphore.
    pub(super) is_delivered: bool,
    /// The verdict of its last node, until the call has acted on that.
    pub(super) woken: Option<Verdict>,
    /// It has stood in line as a writer, and so may have kept readers out.
    pub(super) owes_reopening: bool,
    /// Its last claim was made while the call waited for another region.
    pub(super) waits_elsewhere: bool,
    pub(super) next_look: Deadline,
    blind_looks: BlindLooks,
}

impl<'r> Place<'r> {
    /// # Safety
    ///
    /// It is [ended](Self::end) before it is dropped, and each call that it is given outlives that.
    pub(crate) unsafe fn on_stack(relay: &'r Relay, room: &'r mut StackRoom) -> Self {
        Self::new(relay, Home::Stack(room))
    }

    /// # Safety
    ///
    /// `owner` keeps the request of each call alive, or else it is ended with `outwaits_leavers`.
    pub(crate) unsafe fn on_heap(relay: &'r Relay, owner: Owner) -> Self {
        Self::new(relay, Home::Heap(owner))
    }

    fn new(relay: &'r Relay, home: Home<'r>) -> Self {
        Self {
            relay,
            is_fair: relay.is_fair(),
            home,
            ticket: None,
            purpose: Purpose::Enter,
            is_delivered: false,
            woken: None,
            owes_reopening: false,
            waits_elsewhere: false,
            next_look: Deadline::NEVER,
            blind_looks: BlindLooks::default(),
        }
    }

    pub(crate) fn is_on_heap(&self) -> bool {
        matches!(self.home, Home::Heap(_))
    }

    pub(crate) fn next_look(&self) -> Deadline {
        self.next_look
    }

    /// The verdict on its node. One on the stack is still in use until the wake-up has come.
    pub(super) fn verdict(&self) -> Option<Verdict> {
        self.ticket.as_ref().filter(|_| self.is_delivered || self.is_on_heap())?.verdict()
    }

    /// Whether it has been woken, or stands nowhere.
    pub(crate) fn has_news(&self) -> bool {
        self.ticket.is_none() || self.verdict().is_some()
    }

    /// Whether a leaver has seen its guard fail.
    pub(crate) fn has_failed(&self) -> bool {
        self.verdict().or(self.woken) == Some(Verdict::Failed)
    }

    /// Whether the region has been left free for it.
    pub(crate) fn is_kept(&self) -> bool {
        self.ticket.as_ref().is_some_and(|it| it.has(RIPE) && !it.has(LAPSED))
    }

    /// Whether a claim that it has made is still in force.
    pub(crate) fn has_claim(&self) -> bool {
        self.purpose == Purpose::Claim && !self.has_news()
    }

    /// Makes a node, and has `join` put it in the queue or refuse to. Any earlier node has been taken
    /// from the place.
    #[inline(never)]
    pub(super) fn stand<'c, 'a, H: Host>(
        &mut self,
        call: &mut Call<'c, 'a, H>,
        (request, purpose): (Erased<'_>, Purpose),
        join: impl for<'q> FnOnce(Line<'q>, Node<'q>, &Call<'c, 'a, H>) -> (Result<bool, Error>, Due),
    ) -> Result<bool, Error> {
        let relay = self.relay;
        assert!(self.ticket.is_none());
        // The holder of that other region may need this one, so even a fair region does not idle for long.
        let keeps_order = self.is_fair && !(purpose == Purpose::Claim && self.waits_elsewhere);
        let region = (relay.address(), keeps_order);
        let (is_on_heap, rests_until) = (self.is_on_heap(), self.blind_looks.rests_until);
        let waiter =
            || Waiter { rests_until, ..Waiter::new(call, request, purpose, is_on_heap, region) };
        // SAFETY: the promise made when the place was.
        let ticket = unsafe { Ticket::new(waiter, &mut self.home, relay.overtaking.forks()) };
        let joined = relay.change_line(call.occupancy, call.host, |line| {
            let node = ticket.node(line);
            let (joined, due) = join(line, node, call);
            if joined == Ok(true) {
                call.stand_in_line(node.info.since);
                let is_gated = relay.state.load() & GATES != 0;
                self.next_look = if is_gated { line.next_look(node) } else { Deadline::NEVER };
            }
            (joined, due)
        });
        if joined == Ok(true) {
            (self.ticket, self.purpose, self.is_delivered) = (Some(ticket), purpose, false);
            self.owes_reopening |= call.options.mode == Mode::Write && purpose == Purpose::Enter;
        } else {
            // SAFETY: it was never put in.
            unsafe { ticket.give_up(true) };
        }
        joined
    }

    /// For a call that has no news: ends what has lapsed, and finds when it has to look again.
    pub(crate) fn look(&mut self, call: &Call<'_, '_, impl Host>) {
        let relay = self.relay;
        self.next_look = Deadline::NEVER;
        let Some(ticket) = self.ticket.as_ref().filter(|ticket| ticket.keep_body()) else { return };
        if ticket.forks != relay.overtaking.forks() {
            return self.ticket = None;
        }
        self.next_look = relay.change_line(call.occupancy, call.host, |line| {
            let node = ticket.node(line);
            let has_lapsed = line.end_lapsed(Some(node));
            (line.next_look(node), if has_lapsed { Due::Retest } else { Due::Nothing })
        });
    }

    /// Takes a node out of the queue, and gives its verdict. If a leaver is busy with it, this hands the
    /// ticket back, and a wake-up will come once the node is out.
    pub(super) fn take_out(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
        ticket: Ticket,
    ) -> Result<Option<Verdict>, Ticket> {
        let (relay, withdraws) = (self.relay, ticket.begin_leaving());
        // A waiter that has been served does not touch the region (R4).
        let is_in_queue = withdraws || ticket.verdict() == Some(Verdict::Expected);
        if is_in_queue && ticket.forks != relay.overtaking.forks() {
            return Ok(None);
        }
        let is_out = match is_in_queue {
            true => relay.change_line(call.occupancy, call.host, |line| {
                let node = ticket.node(line);
                let (position, is_out) = (node.queued.position.get(), line.withdraw(node));
                let was_relied_on = match position {
                    Position::Claim | Position::LateTurn => true,
                    // The body that it may go on to is not worth another turn.
                    Position::Turn => !line.cover(node.executor, relay.exits().wrapping_add(1)),
                    _ => node.queued.watching.get() && relay.state.load() & CLAIMED != 0,
                };
                (is_out, if was_relied_on { Due::Retest } else { Due::Nothing })
            }),
            false => ticket.verdict().is_some() && (self.is_delivered || self.is_on_heap()),
        };
        if !is_out {
            return Err(ticket);
        }
        let verdict = ticket.verdict();
        if ticket.has(KEPT_BLINDLY) {
            self.blind_looks.note(ticket.woken_at.get(), sys::now());
        }
        call.seniority.lapses = call.seniority.lapses.saturating_add(ticket.has(LAPSED).into());
        // SAFETY: it is out, by its own act or with a verdict.
        unsafe { ticket.give_up(withdraws) };
        Ok(verdict)
    }

    /// Takes its node out, unless a leaver is busy with that. A call that was woken has then lost,
    /// unless it gets in after all.
    pub(super) fn try_to_leave(&mut self, call: &mut Call<'_, '_, impl Host>) -> bool {
        self.next_look = Deadline::NEVER;
        match self.ticket.take().map(|ticket| self.take_out(call, ticket)) {
            Some(Ok(verdict)) => self.note_verdict(call, verdict),
            Some(Err(ticket)) => self.ticket = Some(ticket),
            None => {}
        }
        self.ticket.is_none()
    }

    pub(super) fn note_verdict(&mut self, call: &mut Call<'_, '_, impl Host>, it: Option<Verdict>) {
        let was_woken = matches!(it, Some(Verdict::Heir | Verdict::Invited | Verdict::Expected));
        call.seniority.losses = call.seniority.losses.saturating_add(was_woken.into());
        self.woken = it;
    }

    /// Leaves the line. It waits for a leaver that is in its guard if it `outwaits_leavers`.
    pub(super) fn leave(&mut self, call: &mut Call<'_, '_, impl Host>, outwaits_leavers: bool) {
        while !self.try_to_leave(call) {
            let Some(ticket) = &self.ticket else { return };
            if outwaits_leavers || !self.is_on_heap() {
                call.host.detached(|| ticket.semaphore.lower());
                self.is_delivered = true;
            } else {
                // SAFETY: it is on the heap, and the leaver will take it out.
                self.ticket.take().into_iter().for_each(|ticket| unsafe { ticket.give_up(false) });
            }
        }
    }

    /// Leaves the line so that nobody depends on the call, though it keeps any claim. It says `false` if
    /// the call has to act on its verdict first.
    pub(crate) fn pause(&mut self, call: &mut Call<'_, '_, impl Host>, outwaits: bool) -> bool {
        if !self.is_kept() && !self.has_claim() {
            self.leave(call, outwaits);
        }
        !matches!(self.woken, Some(Verdict::Heir | Verdict::Served | Verdict::Failed))
    }

    /// Leaves the line for a call that may enter elsewhere. It is pending while a leaver is in its guard.
    pub(crate) fn withdraw(
        &mut self,
        call: &mut Call<'_, '_, impl Host>,
    ) -> Poll<Result<(), Ended>> {
        let is_out = self.try_to_leave(call);
        self.reopen_to_readers(call);
        self.see_to_posts(call);
        match self.woken.take() {
            Some(Verdict::Failed) => Poll::Ready(Err(Ended::Failed)),
            _ if is_out => Poll::Ready(Ok(())),
            _ => Poll::Pending,
        }
    }

    /// Leaves the line for good. A place on the stack has been polled since it last failed to pause.
    pub(crate) fn end(&mut self, call: &mut Call<'_, '_, impl Host>, outwaits_leavers: bool) {
        self.leave(call, outwaits_leavers);
        self.woken = None;
        self.reopen_to_readers(call);
        self.see_to_posts(call);
    }

    /// Closing has ended its claim, if it had one, and did no round for the posts behind that (R9).
    fn see_to_posts(&self, call: &Call<'_, '_, impl Host>) {
        if self.is_on_heap() && call.is_shut_out() && self.relay.has_posts() {
            self.relay.change_line(call.occupancy, call.host, |_| ((), Due::Post));
        }
    }

    /// Lets in the readers that it may have kept out.
    pub(super) fn reopen_to_readers(&mut self, call: &Call<'_, '_, impl Host>) {
        // An heir among readers may be about to say that a writer waits.
        let has_kept_out = |state: u32| state >= ONE_READER && state & (WRITER_WAITS | WAKING) != 0;
        if std::mem::take(&mut self.owes_reopening) && has_kept_out(self.relay.state.load()) {
            self.relay.change_line(call.occupancy, call.host, |_| ((), Due::Reopening));
        }
    }
}
