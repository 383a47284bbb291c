//! Entering and leaving a shared region, keeping S1 to S6 of the engine's front page.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

use super::changes::Sleeper;
use super::claim::{self, OVERDUE, RENEWAL};
use super::layout::Header;
use super::lookout::NAP;
use super::mapping::Mapping;
use crate::call::{Call, Closing, Ended, Error, Hold, Host, Start, WaiterInfo};
use crate::sys::{self, ANY_CHANNEL, Slept};
use crate::wait::{List, Poller, Polling, Timeout};

// The values of `phase`.
const IDLE: u32 = 0;
const IN_BODY: u32 = 1;
const DAMAGED: u32 = 2;

/// A value of `closed`. Any other but 0 means that it is closed to all, as earlier releases take this one to.
const DRAINING: u32 = 2;

/// A signal sends the call back to the wait path, which lets the host act on it and then goes on.
fn unless_signalled(slept: Slept) -> Result<(), Error> {
    if slept == Slept::Signalled { Err(Error::Timeout) } else { Ok(()) }
}

/// One process's handle on a shared region.
#[repr(C)]
pub(crate) struct Shared {
    mapping: Mapping,
    /// The kernel's id of the last thread that entered through this handle.
    last_entrant: AtomicU32,
    /// The waiters in this process, for dumps.
    pub(crate) waiters: List<WaiterInfo>,
}

impl Shared {
    pub(crate) fn over(mapping: Mapping) -> Self {
        Self { mapping, last_entrant: AtomicU32::new(0), waiters: List::new() }
    }

    fn header(&self) -> &Header {
        self.mapping.header()
    }

    pub(crate) fn state(&self) -> NonNull<[u8]> {
        self.mapping.state()
    }

    pub(crate) fn field(&self, offset: usize) -> Option<NonNull<i64>> {
        self.mapping.field(offset)
    }

    /// Waits until the call is inside with its guard true, or until its deadline.
    pub(crate) fn wait<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        match start {
            Start::Outside => {}
            Start::GuardFalse(hold) => self.leave(hold, false),
            Start::SteppingOut(hold) => self.leave(hold, true),
        }
        let mut sleeper = Sleeper::new(&self.mapping);
        self.enter(call, &mut sleeper).inspect_err(|_| sleeper.give_up(&mut call.seniority))
    }

    fn enter<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        sleeper: &mut Sleeper<'_>,
    ) -> Result<Hold<'r>, Ended> {
        let mut poller = self.poller();
        loop {
            let hold = self.lock(call, &mut poller, sleeper.ticket())?;
            let slept = sleeper.arrive(&mut call.seniority);
            match self.admit(call, &hold) {
                Ok(true) => return Ok(hold),
                Ok(false) => {}
                Err(ended) => {
                    // Whatever it was woken for is left to another.
                    if slept.is_some() {
                        self.mapping.call_again(&hold);
                    }
                    self.leave(hold, false);
                    return Err(ended);
                }
            }
            // It polls first, as a waiter that nobody has to wake, and goes on the board only after that.
            // In a pool that has idle workers, that would save no wake-up.
            let polls =
                slept.is_none() && !sleeper.has_company(&call.request) && poller.is_willing();
            sleeper.prepare(&call.request, call.seniority, slept, !polls, &hold);
            self.leave(hold, false);
            self.reason_to_stop(call)?;
            if polls
                && (self.poll(call, &mut poller, || sleeper.has_news())
                    || call.request.field.is_some())
            {
                continue;
            }
            self.wait_for_change(call, sleeper)?;
            poller = self.poller();
        }
    }

    /// Starts the call's body if it may. `false` means that its guard is false.
    fn admit(&self, call: &Call<'_, '_, impl Host>, hold: &Hold<'_>) -> Result<bool, Ended> {
        let header = self.header();
        self.last_entrant.store(header.mutex.owner(), Relaxed);
        hold.occupy();
        let phase = header.phase.load(Relaxed); // S1
        // The first release may have marked the damage, and it does not wake those on the board.
        if phase != IDLE && (phase != DAMAGED || !header.board.is_empty()) {
            header.wake_everybody();
            header.board.clear();
            header.phase.store(DAMAGED, Relaxed);
        }
        if self.shuts_out(call) {
            return Err(Error::Closed.into());
        }
        if phase != IDLE && !call.returning && !call.options.repairs {
            return Err(Error::OwnerDied.into());
        }
        let passes = call.test(hold)?;
        if !passes && self.closing().is_some() {
            return Err(Error::Closed.into());
        }
        if passes && phase == IDLE {
            header.find_lookout(hold); // S6
            header.phase.store(IN_BODY, Relaxed);
        }
        // S1. A kill comes between two instructions, so only the compiler could reorder.
        compiler_fence(SeqCst);
        Ok(passes)
    }

    fn wait_for_change(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        sleeper: &mut Sleeper<'_>,
    ) -> Result<(), Error> {
        let (header, deadline, options) = (self.header(), call.deadline, call.options);
        let must_stop = || self.closing().is_some() || options.check_token().is_err();
        let interrupt = || header.wake_everybody();
        self.block(call, &mut || {
            let mut sleep = || sleeper.sleep(deadline, must_stop);
            let slept = match options.token {
                Some(token) => token.calling(&interrupt, sleep),
                None => sleep(),
            };
            // A dead owner shows as a free mutex and a phase that is not idle.
            let has_died = header.mutex.owner() == 0 && header.phase.load(Relaxed) != IDLE;
            unless_signalled(slept)?;
            if slept == Slept::TimedOut && deadline.has_passed() {
                return Err(Error::Timeout);
            }
            Ok(sleeper.has_news() || has_died || self.closing().is_some())
        })
    }

    fn reason_to_stop(&self, call: &Call<'_, '_, impl Host>) -> Result<(), Error> {
        let closed = self.shuts_out(call).then_some(Error::Closed);
        closed.or_else(|| call.own_reason_to_stop()).map_or(Ok(()), Err)
    }

    fn shuts_out(&self, call: &Call<'_, '_, impl Host>) -> bool {
        !call.returning && self.closing() == Some(Closing::AtOnce)
    }

    /// Takes the mutex, keeping S4. `ticket` is that of the call's booking, or 0.
    fn lock<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        poller: &mut Poller,
        mut ticket: u32,
    ) -> Result<Hold<'r>, Error> {
        let header @ Header { mutex, claim, .. } = self.header();
        let (mut began, mut woken, deadline) = (None, false, call.deadline);
        let admits = |ticket| {
            let claimed = header.live_claim();
            claim::admits(claimed, ticket) || claim::is_from_exit(claimed) && deadline.has_passed()
        };
        let result = loop {
            if admits(ticket)
                && let Some(hold) = mutex.try_lock(call.occupancy)
            {
                break Ok(hold);
            }
            // The thread is inside through another handle.
            if began.is_none() && !call.returning && mutex.is_mine() {
                break Err(Error::Deadlock);
            }
            let began = *began.get_or_insert_with(sys::now);
            let is_open = |ticket| mutex.owner() == 0 && admits(ticket);
            if let Err(error) = self.reason_to_stop(call) {
                break Err(error);
            }
            if self.poll(call, poller, || is_open(ticket)) {
                continue;
            }
            let place = claim::place(call.seniority).unwrap_or(began);
            let waited = self.block(call, &mut || {
                let until = deadline.min(Timeout::from_nanos(NAP).start()); // S3
                if sys::now() - began > OVERDUE {
                    if ticket == 0 {
                        ticket = claim::ticket(place.min(began));
                    }
                    header.stake_claim(ticket);
                }
                let claimed = header.live_claim();
                let slept = if claim::admits(claimed, ticket) {
                    let slept =
                        mutex.sleep(if claimed == 0 { until } else { until.min(RENEWAL.start()) });
                    woken |= slept == Slept::Woken;
                    slept
                } else {
                    if std::mem::take(&mut woken) {
                        mutex.wake_all(); // the claimant is among them
                    }
                    sys::wait_shared(claim, claimed, ANY_CHANNEL, until.for_sleep())
                };
                unless_signalled(slept).map(|()| is_open(ticket))
            });
            if let Err(error) = waited {
                break Err(error);
            }
        };
        if woken {
            mutex.pass_wake_on();
        }
        header.end_claim(ticket);
        result
    }

    /// Stands in line and calls `sleep`, until that says it is over or the call must stop.
    #[inline(never)]
    fn block(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        sleep: &mut dyn FnMut() -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let now = sys::now();
        call.host.detached(|| {
            self.waiters.with_member(call.waiter_info(now), || {
                call.stand_in_line(now);
                while !sleep()? {
                    self.reason_to_stop(call)?;
                }
                Ok(())
            })
        })
    }

    fn poller(&self) -> Poller<'static> {
        Poller::new(std::ptr::from_ref(self.header()).addr(), Polling::BeforeSleep, None)
    }

    /// Waits a moment for `ready` without sleeping, and says whether it came.
    fn poll(
        &self,
        call: &Call<'_, '_, impl Host>,
        poller: &mut Poller,
        ready: impl Fn() -> bool,
    ) -> bool {
        poller.is_willing()
            && call
                .host
                .detached(|| {
                    poller.until(call.deadline, || self.exits(), |_| ready().then_some(()))
                })
                .is_some()
    }

    pub(crate) fn leave(&self, hold: Hold<'_>, changed: bool) {
        let header @ Header { mutex, changes, phase, .. } = self.header();
        let (address, mut channels) = (std::ptr::from_ref(changes), 0);
        hold.vacate();
        // The child of a fork inherits this handle's record of a holder, but not the mutex.
        if !mutex.has_my_id() {
            return hold.end();
        }
        if changed {
            channels = self.mapping.announce_change(&hold); // S2, S5
            header.pass_over_booking();
            // Release: S1 again, after the body's writes.
            let _ = phase.compare_exchange(IN_BODY, IDLE, Release, Relaxed);
        }
        mutex.unlock(hold);
        if channels != 0 {
            sys::wake_all_shared(address, channels);
        }
    }

    pub(crate) fn close(&self, how: Closing) {
        let header = self.header();
        match how {
            Closing::AtOnce => header.closed.store(1, Relaxed),
            Closing::Draining => _ = header.closed.compare_exchange(0, DRAINING, Relaxed, Relaxed),
        }
        header.wake_everybody();
        sys::wake_all_shared(&header.claim, ANY_CHANNEL);
        header.mutex.wake_all();
    }

    pub(crate) fn closing(&self) -> Option<Closing> {
        match self.header().closed.load(Relaxed) {
            0 => None,
            DRAINING => Some(Closing::Draining),
            _ => Some(Closing::AtOnce),
        }
    }

    pub(crate) fn is_free(&self) -> bool {
        self.header().mutex.owner() == 0
    }

    /// Whether a thread that came through this handle has the mutex, and so needs the mapping.
    pub(crate) fn is_held_here(&self) -> bool {
        let owner = self.header().mutex.owner();
        owner != 0 && owner == self.last_entrant.load(Relaxed)
    }

    /// For the holder.
    pub(crate) fn is_damaged(&self) -> bool {
        self.header().phase.load(Relaxed) == DAMAGED
    }

    /// For the holder. If it dies before it leaves, the region is damaged again.
    pub(crate) fn mark_sound(&self) {
        self.header().phase.store(IN_BODY, Relaxed);
    }

    pub(crate) fn exits(&self) -> u32 {
        self.header().change_count()
    }
}
