//! Sleeping until the state has changed, and waking those who do. It keeps S2 to S6.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::board::{FIELDS, GUARDS, GUARDS_FRONT, Place};
use super::claim::{self, LOST, OVERDUE};
use super::layout::Header;
use super::lookout::{Duty, NAP};
use super::mapping::Mapping;
use crate::call::{Erased, Hold, Seniority};
use crate::sys::{self, ANY_CHANNEL, Slept};
use crate::wait::{Deadline, Timeout};

// The bits of `changes`. The rest counts them.
const SLEEPERS: u32 = 1;
const ONE_CHANGE: u32 = 2;

/// The nap of a waiter that is on the board. A death has to wait for its end only if the lookout is
/// gone too, or if the process that died knew nothing of the board.
const LONG_NAP: u64 = 10 * NAP;

impl Header {
    pub(super) fn change_count(&self) -> u32 {
        self.changes.load(Relaxed) / ONE_CHANGE
    }

    /// Counts a change, which turns back whoever is on their way to sleep. Says whether any may be
    /// asleep, and forgets that unless some are `left_asleep`.
    fn count_change(&self, left_asleep: bool) -> bool {
        let kept = if left_asleep { u32::MAX } else { !SLEEPERS };
        let advance = |word: u32| Some((word & kept).wrapping_add(ONE_CHANGE));
        // Release: pairs with `sleep`, which then sees a close or a cancellation.
        self.changes.fetch_update(Release, Relaxed, advance).is_ok_and(|word| word & SLEEPERS != 0)
    }

    /// Has every waiter look again. Anybody may call it.
    pub(super) fn wake_everybody(&self) {
        self.count_change(true);
        sys::wake_all_shared(&self.changes, ANY_CHANNEL);
    }

    /// The same, for those that are not on the board.
    pub(super) fn wake_guards(&self) {
        self.count_change(true);
        sys::wake_all_shared(&self.changes, GUARDS);
    }

    /// Call before a body starts.
    #[inline]
    pub(super) fn find_lookout(&self, _: &Hold<'_>) {
        if !self.board.is_empty() && !self.board.lookout.is_covered(sys::now()) {
            self.count_change(true);
            if !self.wake_one(FIELDS) {
                self.board.clear();
            }
        }
    }

    fn wake_one(&self, channels: u32) -> bool {
        let woke = sys::wake_one_shared(&self.changes, channels);
        if woke {
            self.board.lookout.expect_one(sys::now());
        }
        woke
    }
}

impl Mapping {
    /// Call when a body has ended. It gives the channels to be woken once the mutex is free.
    #[inline]
    pub(super) fn announce_change(&self, hold: &Hold<'_>) -> u32 {
        let header = self.header();
        // S4. The others could only hold back, so the claimant wakes them when it has had its chance.
        let is_kept = header.keep_chance(GUARDS_FRONT, hold).is_some();
        let guards = if is_kept { GUARDS_FRONT } else { GUARDS };
        if header.board.is_empty() {
            let channels = if is_kept { guards } else { ANY_CHANNEL };
            return if header.count_change(is_kept) { channels } else { 0 };
        }
        header.count_change(true);
        // First, because a process that knows nothing of the board listens to every channel.
        sys::wake_all_shared(&header.changes, guards);
        let (now, read) = (sys::now(), |offset| self.read_field(offset, hold));
        // All of them, since those whose bookings were replaced are asleep before the one that has it.
        let wake_front = |front| {
            header.keep_chance(front, hold).is_some_and(|booking| {
                let woken = (0..).take_while(|_| header.wake_one(front)).count();
                woken > 0 && booking & LOST != 0 // S6: any other claimant may be the lookout
            })
        };
        header.board.call_notices(now, read, wake_front, |channels| header.wake_one(channels));
        header.board.call_tracked(now, read, |channels| {
            header.keep_chance(channels, hold);
            sys::wake_all_shared(&header.changes, channels);
        });
        if header.board.is_empty() && !is_kept && header.count_change(false) {
            ANY_CHANNEL
        } else {
            0
        }
    }

    /// Wakes another waiter in place of any that was woken and has not come.
    pub(super) fn call_again(&self, hold: &Hold<'_>) {
        let header = self.header();
        header.board.call_notices(
            sys::now(),
            |offset| self.read_field(offset, hold),
            |_| false,
            |channels| {
                header.count_change(true);
                header.wake_one(channels)
            },
        );
    }
}

/// One call's sleeps.
pub(super) struct Sleeper<'a> {
    mapping: &'a Mapping,
    /// The count of changes at which its guard was false.
    seen: u32,
    channels: u32,
    nap: u64,
    duty: Option<Duty>,
    booking: Option<u64>,
    /// An exit has woken it alone, and left the others on `GUARDS` to it.
    owes_wake: bool,
    /// Whatever woke it is taken not to be its condition, as when it comes back with its booking unused.
    was_roused: bool,
    /// How its last sleep on the board ended, until it has been back in the region.
    slept: Option<Slept>,
}

impl<'a> Sleeper<'a> {
    pub(super) fn new(mapping: &'a Mapping) -> Self {
        Self {
            mapping,
            seen: 0,
            channels: GUARDS,
            nap: NAP,
            duty: None,
            owes_wake: false,
            was_roused: false,
            booking: None,
            slept: None,
        }
    }

    /// The ticket of its booking, or 0.
    pub(super) fn ticket(&self) -> u32 {
        self.booking.unwrap_or(0) as u32
    }

    /// Call on taking the mutex. Says how its last sleep on the board ended.
    #[inline]
    pub(super) fn arrive(&mut self, seniority: &mut Seniority) -> Option<Slept> {
        let header = self.mapping.header();
        let booking = self.booking.take();
        self.was_roused = booking.is_some_and(|booking| header.withdraw(booking));
        if !self.was_roused && booking.is_some_and(|booking| header.end_chance(booking)) {
            self.owes_wake = !self.is_posted();
            claim::count_chance(seniority);
        }
        let lookout = &header.board.lookout;
        // With no lookout, it may have been woken only to be one. If that always counted as a loss, it would
        // take every chance from those who can use it, and if never, it might starve. So it counts ever more seldom.
        if self.slept == Some(Slept::Woken) && !self.was_roused && !lookout.is_posted(sys::now()) {
            seniority.lapses = seniority.lapses.wrapping_add(1);
            self.was_roused = !seniority.lapses.is_power_of_two();
        }
        self.duty.take().inspect(|&duty| lookout.stand_down(duty));
        self.slept.take().inspect(|&slept| {
            if slept == Slept::Woken {
                lookout.arrive();
            }
        })
    }

    /// Call with the guard false. `slept` is what [`arrive`](Self::arrive) said. A request for a
    /// field goes on the board if it is to `post`.
    pub(super) fn prepare(
        &mut self,
        request: &Erased<'_>,
        seniority: Seniority,
        slept: Option<Slept>,
        post: bool,
        hold: &Hold<'_>,
    ) {
        let (mapping, header @ Header { board, .. }) = (self.mapping, self.mapping.header());
        self.pass_chance_on();
        // A release that knows nothing of `GUARDS_FRONT` may wake it in place of one on the board.
        if slept.is_some() || self.was_roused {
            mapping.call_again(hold);
        }
        let place = request.field.filter(|_| post).and_then(|field| {
            let offset = mapping.offset_of(field);
            board.post(offset, mapping.read_field(offset, hold)?, request.goal, sys::now())
        });
        let front = place.map_or(GUARDS_FRONT, Place::booking_channel);
        let has_lost = place.is_none() || slept == Some(Slept::Woken) && !self.was_roused;
        if post || request.field.is_none() {
            self.booking = header.book(seniority, front, has_lost, hold); // S4
        }
        if let Some(place) = place {
            let now = sys::now();
            // Whoever overtook this waiter overtook the lookout too, which is woken last.
            if has_lost && board.lookout.has_slept_for(OVERDUE, now) {
                header.wake_one(place.channels(true));
            }
            // So that duty goes to a newcomer if it can, and not to the one that is next.
            let is_next = has_lost && self.booking.is_some();
            let is_wanted = slept.map_or(seniority.since.is_none(), |it| it != Slept::TimedOut);
            self.duty = (is_wanted && !is_next).then(|| board.lookout.volunteer(now)).flatten();
        }
        self.channels = place.map_or(GUARDS, |place| place.channels(self.duty.is_some()))
            | self.booking.map_or(0, |_| front);
        self.nap = if place.is_some() && self.duty.is_none() { LONG_NAP } else { NAP };
        self.seen = header.change_count();
    }

    fn pass_chance_on(&mut self) {
        if std::mem::take(&mut self.owes_wake) {
            self.mapping.header().wake_guards();
        }
    }

    /// Whether the exit that makes `request` true will wake another waiter, whatever this one does.
    pub(super) fn has_company(&self, request: &Erased<'_>) -> bool {
        let (mapping, board) = (self.mapping, &self.mapping.header().board);
        request.field.is_some_and(|field| {
            board.has_sleepers_for(mapping.offset_of(field), request.goal, sys::now())
        })
    }

    pub(super) fn is_posted(&self) -> bool {
        self.channels & GUARDS == 0
    }

    /// Whether it should test its guard again. A waiter that is on the board does after any sleep.
    pub(super) fn has_news(&self) -> bool {
        self.slept.is_some() || self.mapping.header().change_count() != self.seen
    }

    /// Sleeps for one nap at most, unless there has been a change or `must_stop` says so.
    pub(super) fn sleep(&mut self, deadline: Deadline, must_stop: impl Fn() -> bool) -> Slept {
        let changes = &self.mapping.header().changes;
        // Acquire: pairs with `count_change`.
        let word = changes.fetch_or(SLEEPERS, Acquire) | SLEEPERS;
        let slept = if word / ONE_CHANGE == self.seen && !must_stop() {
            let until = deadline.min(Timeout::from_nanos(self.nap).start());
            sys::wait_shared(changes, word, self.channels, until.for_sleep())
        } else {
            Slept::NotAtAll
        };
        self.slept = self.is_posted().then_some(slept);
        slept
    }

    /// A call that gives up, or pauses, passes on what others were relying on it for.
    pub(super) fn give_up(mut self, seniority: &mut Seniority) {
        let was_lookout = self.duty.is_some();
        let was_woken = self.arrive(seniority) == Some(Slept::Woken);
        self.pass_chance_on();
        let changes = &self.mapping.header().changes;
        if was_lookout || was_woken {
            self.mapping.header().count_change(true);
            sys::wake_one_shared(changes, FIELDS);
        }
    }
}
