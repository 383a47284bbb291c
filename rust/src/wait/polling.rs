//! The spin policy, which all three engines use.
//!
//! Before a waiter sleeps it may *poll*: it spins for about as long as a yield takes, yields, and
//! goes on like that while it has burnt less than a few sleeps' worth. Three things hold it back:
//!
//! - the process's [`Permission`];
//! - the region's [`Budget`], which stops polling that does not pay;
//! - the region's [`SEATS`], which bound how many spin at once.
//!
//! A region has no room for all that, and a waiter in line may not touch it. So it is in a table,
//! by the region's address. Regions that collide there share their luck, and nothing else.

use std::hint::spin_loop;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::costs::{LOOK, SLEEP, SPIN_LOOP, SWITCH, TIME_SLICE, YIELD};
use super::entry_rate::EntryRate;
use super::permission::{Permission, SEATS};
use super::polling_budget::{Budget, PATIENCE};
use super::time::Deadline;
use crate::sys::{self, races};

/// A baton that has to visit this many waiters in turn gains nothing from their polling, since it
/// takes a switch through half of them to find each.
pub(crate) const CROWD: u32 = (2 * SLEEP / SWITCH) as u32;

struct History {
    out_of_line: Budget,
    in_line: Budget,
    /// It pays for yields that gave a time slice to a thread which had no use for the region. A
    /// sleeper would have been woken at once.
    yields: Budget,
    /// For an engine that keeps none of its own.
    entry_rate: EntryRate,
    spinners: AtomicU32,
    /// The count of exits at which a poller last found its guard false.
    stuck_at: AtomicU32,
    /// Counts the entries that choices have made elsewhere, while they found nothing here.
    passers: AtomicU32,
}

impl History {
    fn of(region: usize) -> &'static Self {
        const BITS: u32 = 7;
        static TABLE: [CachePadded<History>; 1 << BITS] = [const {
            CachePadded::new(History {
                out_of_line: Budget::new(),
                in_line: Budget::new(),
                yields: Budget::new(),
                entry_rate: EntryRate::new(),
                spinners: AtomicU32::new(0),
                stuck_at: AtomicU32::new(0),
                passers: AtomicU32::new(0),
            })
        }; 1 << BITS];

        let hash = ((region / 64) as u32).wrapping_mul(0x9e37_79b9) >> (u32::BITS - BITS);
        let history = &*TABLE[hash as usize];
        races::ignore(history);
        history
    }

    /// Runs `spin`, unless too many others are spinning.
    fn seated<R>(&self, permission: Permission, spin: impl FnOnce() -> R) -> Option<R> {
        if permission != Permission::SpinSeated {
            return Some(spin());
        }
        let result = (self.spinners.fetch_add(1, Relaxed) < SEATS).then(spin);
        self.spinners.fetch_sub(1, Relaxed);
        result
    }
}

/// Who polls.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Polling {
    /// A thread that would otherwise sleep.
    BeforeSleep,
    /// A thread that would otherwise poll in line, which costs less than a sleep.
    BeforeLine,
    /// A thread in line. It only yields, since whoever it waits for needs a CPU too.
    InLine,
    /// A task that would otherwise stand in line. It only spins, since its executor needs the thread.
    Task,
}

/// One wait's polling. If it is dropped before it has given up, it counts as a success.
pub(crate) struct Poller<'a> {
    history: &'static History,
    entry_rate: &'a EntryRate,
    polling: Polling,
    /// `None` until the budget has been asked.
    is_willing: Option<bool>,
    burnt: u64,
    /// What its yields have lost, once it has made one.
    stalled: Option<u64>,
    /// The last `stuck_at` that it has seen, once it has posted one.
    heard: Option<u32>,
}

impl<'a> Poller<'a> {
    #[inline(never)]
    pub(crate) fn new(region: usize, polling: Polling, entry_rate: Option<&'a EntryRate>) -> Self {
        let history = History::of(region);
        let entry_rate = entry_rate.unwrap_or(&history.entry_rate);
        Self {
            history,
            entry_rate,
            polling,
            is_willing: None,
            burnt: 0,
            stalled: None,
            heard: None,
        }
    }

    /// Whether it will poll any more.
    pub(crate) fn is_willing(&mut self) -> bool {
        #[cfg(loom)]
        self.is_willing.get_or_insert(self.polling != Polling::InLine && sys::may_poll());

        let budget = self.budget();
        let ask = || Permission::get() != Permission::SleepOnly && budget.grants_poll();
        *self.is_willing.get_or_insert_with(ask)
    }

    /// Call once the region is given up, with a guard that was false after this many exits. Other
    /// pollers can then make long pauses, which this news cuts short.
    pub(crate) fn tell_stuck(&mut self, exits: u32) {
        // Where threads alternate entry by entry, it would only add a cache miss.
        if self.entry_rate.run_time() > 0 {
            self.history.stuck_at.store(exits, Relaxed);
            self.heard = Some(exits);
        }
    }

    /// Makes `attempt` until it gives a result, or until it is time to sleep. `exits` counts the
    /// region's entries.
    pub(crate) fn until<R>(
        &mut self,
        deadline: Deadline,
        exits: impl Fn() -> u32,
        mut attempt: impl FnMut(&mut Self) -> Option<R>,
    ) -> Option<R> {
        if !self.is_willing() || cfg!(loom) {
            // Loom makes one attempt, and the poller has then given up.
            return (self.is_willing.replace(false) == Some(true)).then(|| attempt(self))?;
        }
        let mut spins = self.polling != Polling::InLine && Permission::get() >= Permission::Spin;
        while self.burnt < PATIENCE * self.worth() && self.stalled.unwrap_or(0) == 0 {
            if spins {
                let (history, permission) = (self.history, Permission::get());
                match history.seated(permission, || self.spin(&exits, &mut attempt)) {
                    Some(None) => {}
                    Some(result) => return result,
                    None => break,
                }
            }
            if deadline.has_passed() || !self.may_yield() {
                break;
            }
            // If others want this CPU, it is spent on a spin only for a region that is moving.
            spins &= self.yield_now(&exits) < SWITCH || self.entry_rate.run_time() > 0;
            if let Some(result) = attempt(self) {
                return Some(result);
            }
        }
        self.settle(0);
        None
    }

    fn spin<R>(
        &mut self,
        exits: impl Fn() -> u32,
        mut attempt: impl FnMut(&mut Self) -> Option<R>,
    ) -> Option<R> {
        let (before, began, run_time) = (exits(), sys::now(), self.entry_rate.run_time());
        let mut pause = if self.heard.is_some() { YIELD + 2 * run_time } else { LOOK + run_time };
        let (mut now, end, mut result) = (began, began + YIELD + 2 * pause, None);
        while result.is_none() && now < end {
            now = spin_until(end.min(now + pause), || self.hears_news());
            result = attempt(self);
            // A thread in a tight loop is inside at every other look, and the next pause is long.
            if result.is_none() && self.entry_rate.is_tight() {
                spin_for(LOOK);
                result = attempt(self);
            }
            pause += pause / 4;
        }
        // The first entry is the one that was in the way, and says nothing of the rate of entries.
        self.entry_rate.note(exits().wrapping_sub(before).saturating_sub(1));
        // A tight loop loses about as much by waking a sleeper as the sleeper does, so half is free.
        self.burnt += (now.min(end) - began) / if self.entry_rate.is_tight() { 2 } else { 1 };
        result
    }

    fn hears_news(&mut self) -> bool {
        self.heard.as_mut().is_some_and(|heard| {
            let latest = self.history.stuck_at.load(Relaxed);
            std::mem::replace(heard, latest) != latest
        })
    }

    fn may_yield(&self) -> bool {
        self.polling != Polling::Task
            && (self.stalled.is_some() || self.history.yields.grants_poll())
    }

    /// Returns how long the thread was away.
    fn yield_now(&mut self, exits: impl Fn() -> u32) -> u64 {
        let visits = || exits().wrapping_add(self.history.passers.load(Relaxed));
        let (before, began) = (visits(), sys::now());
        sys::yield_now();
        let away = sys::now() - began;
        // Had everybody slept, each entry meanwhile might have taken a wake-up and a sleep.
        let excused = u64::from(visits().wrapping_sub(before)) * 2 * SLEEP;
        self.stalled = Some(if away < TIME_SLICE { 0 } else { away.saturating_sub(excused) });
        self.burnt += away.min(SWITCH);
        away
    }

    fn budget(&self) -> &'static Budget {
        match self.polling {
            Polling::InLine => &self.history.in_line,
            _ => &self.history.out_of_line,
        }
    }

    /// What a success saves.
    fn worth(&self) -> u64 {
        match self.polling {
            Polling::Task => SWITCH,
            Polling::BeforeLine => SWITCH + YIELD,
            // There is no other CPU to rouse.
            _ if Permission::get() == Permission::Yield => SLEEP / 2,
            _ => SLEEP,
        }
    }

    #[inline(never)]
    fn settle(&mut self, saved: u64) {
        if self.is_willing.replace(false) == Some(true) && self.burnt > 0 {
            self.budget().settle(self.burnt, saved);
            self.stalled.inspect(|&stalled| self.history.yields.settle(stalled, saved));
        }
    }
}

impl Drop for Poller<'_> {
    fn drop(&mut self) {
        self.settle(self.worth());
    }
}

/// A choice among this many `arms` goes past `region`, so a poller there that has yielded for long is not
/// holding it up. It comes by on about one call in `arms`.
#[inline]
pub(crate) fn note_passing(region: usize, arms: usize) {
    let passers = &History::of(region).passers;
    passers.store(passers.load(Relaxed).wrapping_add(arms as u32), Relaxed);
}

#[inline(never)]
fn spin_for(nanos: u64) {
    spin_until(sys::now() + nanos, || false);
}

/// Spins until `time` or `stop`, and returns the last reading of the clock.
fn spin_until(time: u64, mut stop: impl FnMut() -> bool) -> u64 {
    loop {
        let now = sys::now();
        // Reading the clock takes cycles from a holder on the same core, so it is done seldom.
        let mut rests = (0..=time.saturating_sub(now) / SPIN_LOOP).map(|_| spin_loop());
        if now >= time || rests.any(|()| stop()) {
            return now;
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::{History, Permission, SEATS};

    #[test]
    fn only_so_many_spin_at_once() {
        fn nest(history: &History) -> u32 {
            history.seated(Permission::SpinSeated, || 1 + nest(history)).unwrap_or(0)
        }
        assert_eq!([nest(History::of(0)), nest(History::of(0))], [SEATS; 2]);
    }
}
