//! The board in the header, where waiters for a field post what they wait for. It keeps S5 and S6.
//!
//! They sleep on the same word as all other waiters, so that a process which knows nothing of the
//! board still wakes them. But each listens only to some of that word's 32 *channels*:
//!
//! | who | its channel | an exit wakes |
//! |---|---|---|
//! | a waiter for anything but a field | `GUARDS` | all, always |
//! | one whose condition is on a *notice* | that notice's | one, if the condition is true |
//! | one that found no notice free, on the *tracked* field | one of 24, by its target | all, if the field reached or left such a target |
//! | one that found the board full | `GUARDS` | all, always |
//! | one that has [booked](super::claim) on `GUARDS` or a notice | also the *front* of that | it, in place of the others |
//!
//! Nothing here is a count or a queue that a death could leave wrong. The kernel knows who sleeps,
//! and whatever is not posted again for a second or two is void.
//!
//! Relaxed throughout: the board belongs to the mutex's owner, and a stale look only wakes somebody
//! in vain or leaves them to their nap.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64};

use super::lookout::Lookout;
use crate::call::{Goal, Relation};

pub(super) const GUARDS: u32 = 1;
pub(super) const FIELDS: u32 = !(GUARDS | GUARDS_FRONT);
/// For a waiter on `GUARDS` that has booked.
pub(super) const GUARDS_FRONT: u32 = 1 << 7;
const NOTICES: usize = 2;
const FIRST_TARGET_CHANNEL: u32 = 8;
const TARGET_CHANNELS: i64 = 24;

/// A notice has a channel for its lookout apart from the one for its other waiters.
fn notice_channel(notice: usize, is_lookout: bool) -> u32 {
    2 << (2 * notice + usize::from(is_lookout))
}

/// And one more, on which a waiter that has booked is woken ahead of those.
fn front_channel(notice: usize) -> u32 {
    2 << (2 * NOTICES + notice)
}

fn target_channel(target: i64) -> u32 {
    1 << (FIRST_TARGET_CHANNEL + target.rem_euclid(TARGET_CHANNELS) as u32)
}

/// A field, and when it was last posted. 0 is none.
///
/// | bits | |
/// |---|---|
/// | 0-5 | the second, modulo 64 |
/// | 6-7 | on a notice, the relation |
/// | 8-31 | 1 plus the field's offset in words |
#[derive(Clone, Copy)]
struct Posting(u32);

const SECOND: u32 = 63;

fn second(now: u64) -> u32 {
    (now / 1_000_000_000) as u32 & SECOND
}

impl Posting {
    fn new(offset: usize, relation: Relation, now: u64) -> Option<Self> {
        let field = u32::try_from(offset / 8 + 1).ok()?.checked_mul(1 << 8)?;
        Some(Self(field | (relation as u32) << 6 | second(now)))
    }

    /// The notice of a wait for `target`, if that is short enough.
    fn notice(self, target: i64) -> Option<u64> {
        Some(u64::from(i32::try_from(target).ok()? as u32) << 32 | u64::from(self.0))
    }

    fn offset(self) -> usize {
        (self.0 as usize >> 8).wrapping_sub(1).wrapping_mul(8)
    }

    fn relation(self) -> Relation {
        Relation::ALL[self.0 as usize >> 6 & 3]
    }

    /// A waiter posts again after each nap, and no nap lasts a second.
    fn is_live(self, now: u64) -> bool {
        self.0 != 0 && second(now).wrapping_sub(self.0) & SECOND <= 1
    }
}

/// Where a waiter has posted.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Notice(usize),
    Tracked(i64),
}

impl Place {
    pub(super) fn channels(self, is_lookout: bool) -> u32 {
        match self {
            Self::Notice(notice) => notice_channel(notice, is_lookout),
            Self::Tracked(target) => target_channel(target),
        }
    }

    pub(super) fn booking_channel(self) -> u32 {
        match self {
            Self::Notice(notice) => front_channel(notice),
            Self::Tracked(target) => target_channel(target),
        }
    }
}

#[derive(Default)]
#[repr(C)]
pub(super) struct Board {
    pub(super) lookout: Lookout,
    /// A [`Posting`].
    tracked: AtomicU32,
    /// The tracked field, as its waiters last saw it.
    tracked_value: AtomicI64,
    /// Each is a [`Posting`], below a 32-bit target.
    notices: [AtomicU64; NOTICES],
}

impl Board {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.tracked.load(Relaxed) == 0 && self.notices.iter().all(|it| it.load(Relaxed) == 0)
    }

    pub(super) fn clear(&self) {
        self.tracked.store(0, Relaxed);
        self.notices.iter().for_each(|notice| notice.store(0, Relaxed));
    }

    fn find(&self, fits: impl Fn(u64) -> bool) -> Option<usize> {
        self.notices.iter().position(|notice| fits(notice.load(Relaxed)))
    }

    fn find_same(&self, notice: u64) -> Option<usize> {
        self.find(|old| (old ^ notice) & !u64::from(SECOND) == 0)
    }

    /// A hint that others are asleep with this very condition, and not just were until lately.
    pub(super) fn has_sleepers_for(&self, offset: usize, goal: Goal, now: u64) -> bool {
        let Goal::Key(relation, target) = goal else { return false };
        let notice = Posting::new(offset, relation, now).and_then(|posting| posting.notice(target));
        self.lookout.is_posted(now) && notice.and_then(|notice| self.find_same(notice)).is_some()
    }

    /// Posts a wait for the field at `offset`, which is `value` now, if there is room.
    pub(super) fn post(&self, offset: usize, value: i64, goal: Goal, now: u64) -> Option<Place> {
        let Goal::Key(relation, target) = goal else { return None };
        let posting = Posting::new(offset, relation, now)?;
        if let Some(new) = posting.notice(target) {
            let void = || self.find(|old| !Posting(old as u32).is_live(now));
            if let Some(notice) = self.find_same(new).or_else(void) {
                self.notices[notice].store(new, Relaxed);
                return Some(Place::Notice(notice));
            }
        }
        let tracked = Posting(self.tracked.load(Relaxed));
        (tracked.offset() == offset || !tracked.is_live(now)).then(|| {
            self.tracked_value.store(value, Relaxed);
            self.tracked.store(posting.0, Relaxed);
            Place::Tracked(target)
        })
    }

    /// Has `wake_front`, or else `wake_one`, wake a waiter for each notice whose condition is true. A
    /// notice that nobody sleeps on is taken down, so no waiter may be on its way to sleep.
    pub(super) fn call_notices(
        &self,
        now: u64,
        read: impl Fn(usize) -> Option<i64>,
        wake_front: impl Fn(u32) -> bool,
        wake_one: impl Fn(u32) -> bool,
    ) {
        for (index, notice) in self.notices.iter().enumerate() {
            let word = notice.load(Relaxed);
            let posting = Posting(word as u32);
            let goal = Goal::Key(posting.relation(), (word as i64) >> 32);
            let stays = match read(posting.offset()).filter(|_| posting.is_live(now)) {
                None => false,
                Some(value) if !goal.is_met_by(value) => true,
                Some(_) if wake_front(front_channel(index)) => true,
                // The lookout comes last, since it is there in case the others do not come.
                Some(_) => [false, true].into_iter().any(|it| wake_one(notice_channel(index, it))),
            };
            if !stays && word != 0 {
                notice.store(0, Relaxed);
            }
        }
    }

    /// Has `wake_all` wake those whose condition on the tracked field may have turned true. Whatever
    /// its relation, that takes a move to, from or past its target.
    pub(super) fn call_tracked(
        &self,
        now: u64,
        read: impl Fn(usize) -> Option<i64>,
        wake_all: impl Fn(u32),
    ) {
        let (posting, old) =
            (Posting(self.tracked.load(Relaxed)), self.tracked_value.load(Relaxed));
        match read(posting.offset()).filter(|_| posting.is_live(now)) {
            Some(new) if new != old => {
                let passed = (old.min(new)..=old.max(new)).take(TARGET_CHANNELS as usize);
                wake_all(passed.fold(0, |channels, target| channels | target_channel(target)));
                self.tracked_value.store(new, Relaxed);
            }
            None if posting.0 != 0 => self.tracked.store(0, Relaxed),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::{Board, Goal, Relation};

    const LATER: u64 = 3_000_000_000;

    /// The channels that an exit at `now` wakes, if it leaves the field at `value`.
    fn woken(board: &Board, now: u64, value: i64) -> u32 {
        let channels = Cell::new(0);
        let wake = |more| channels.set(channels.get() | more);
        board.call_notices(now, |_| Some(value), |_| false, |more| (wake(more), true).1);
        board.call_tracked(now, |_| Some(value), wake);
        channels.get()
    }

    #[test]
    fn an_exit_wakes_every_condition_that_it_makes_true_and_none_on_a_notice_that_is_false() {
        let values = [i64::MIN, -40, -1, 0, 1, 2, 30, i64::MAX];
        let goals = Relation::ALL.map(|relation| values.map(|target| Goal::Key(relation, target)));
        for (before, after) in values.iter().flat_map(|&before| values.map(|it| (before, it))) {
            let (board, goals) = (Board::default(), goals.as_flattened().iter());
            let post = |&goal| (goal, board.post(8, before, goal, 0).unwrap());
            let waiters: Vec<_> = goals.filter(|goal| !goal.is_met_by(before)).map(post).collect();
            let woken = woken(&board, 0, after);
            for (goal, place) in waiters {
                let is_woken = woken & place.channels(false) != 0;
                let may_be_in_vain = matches!(place, super::Place::Tracked(_)) && before != after;
                assert!(is_woken == goal.is_met_by(after) || is_woken && may_be_in_vain);
            }
        }
    }

    #[test]
    fn what_a_dead_waiter_posted_is_void_in_time() {
        let board = Board::default();
        for target in 1..=3 {
            board.post(0, 0, Goal::Key(Relation::Equal, target), 0).unwrap();
        }
        assert!(board.post(8, 0, Goal::Key(Relation::Equal, 1), 0).is_none());
        assert_eq!(woken(&board, LATER, 1), 0);
        assert!(board.is_empty());
    }
}
