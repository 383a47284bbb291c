//! Sleeping until the state has changed, and waking those who do. It keeps S2, S3, S5 and S6.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::board::{FIELDS, GUARDS};
use super::layout::Header;
use super::lookout::{Duty, NAP};
use super::mapping::Mapping;
use crate::call::{Erased, Hold};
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
    /// Call when a body has ended. It says whether everybody is to be woken once the mutex is free.
    #[inline]
    pub(super) fn announce_change(&self, hold: &Hold<'_>) -> bool {
        let header = self.header();
        if header.board.is_empty() {
            return header.count_change(false);
        }
        header.count_change(true);
        // First, because a process that knows nothing of the board listens to every channel.
        sys::wake_all_shared(&header.changes, GUARDS);
        let (now, read) = (sys::now(), |offset| self.read_field(offset, hold));
        header.board.call_notices(now, read, |channels| header.wake_one(channels));
        header
            .board
            .call_tracked(now, read, |channels| sys::wake_all_shared(&header.changes, channels));
        header.board.is_empty() && header.count_change(false)
    }

    /// Wakes another waiter in place of any that was woken and has not come.
    pub(super) fn call_again(&self, hold: &Hold<'_>) {
        let header = self.header();
        header.board.call_notices(
            sys::now(),
            |offset| self.read_field(offset, hold),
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
    /// How its last sleep on the board ended, until it has been back in the region.
    slept: Option<Slept>,
}

impl<'a> Sleeper<'a> {
    pub(super) fn new(mapping: &'a Mapping) -> Self {
        Self { mapping, seen: 0, channels: GUARDS, nap: NAP, duty: None, slept: None }
    }

    /// Call on taking the mutex. Says how its last sleep on the board ended.
    pub(super) fn arrive(&mut self) -> Option<Slept> {
        let lookout = &self.mapping.header().board.lookout;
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
        slept: Option<Slept>,
        post: bool,
        hold: &Hold<'_>,
    ) {
        let (mapping, board) = (self.mapping, &self.mapping.header().board);
        if slept.is_some() {
            mapping.call_again(hold);
        }
        let place = request.field.filter(|_| post).and_then(|field| {
            let (offset, now) = (mapping.offset_of(field), sys::now());
            let place = board.post(offset, mapping.read_field(offset, hold)?, request.goal, now)?;
            let is_wanted = slept.is_some_and(|slept| slept != Slept::TimedOut);
            self.duty = is_wanted.then(|| board.lookout.volunteer(now)).flatten();
            Some(place)
        });
        self.channels = place.map_or(GUARDS, |place| place.channels(self.duty.is_some()));
        self.nap = if place.is_some() && self.duty.is_none() { LONG_NAP } else { NAP };
        self.seen = mapping.header().change_count();
    }

    /// Whether the exit that makes `request` true will wake another waiter, whatever this one does.
    pub(super) fn has_company(&self, request: &Erased<'_>) -> bool {
        let (mapping, board) = (self.mapping, &self.mapping.header().board);
        request.field.is_some_and(|field| {
            board.has_sleepers_for(mapping.offset_of(field), request.goal, sys::now())
        })
    }

    pub(super) fn is_posted(&self) -> bool {
        self.channels != GUARDS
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
}

impl Drop for Sleeper<'_> {
    /// A call that gives up passes on what others were relying on it for.
    fn drop(&mut self) {
        let was_lookout = self.duty.is_some();
        let was_woken = self.arrive() == Some(Slept::Woken);
        let changes = &self.mapping.header().changes;
        if was_lookout || was_woken {
            self.mapping.header().count_change(true);
            sys::wake_one_shared(changes, FIELDS);
        }
    }
}
