//! Keeping a waiter's next chance for it, which is S4.
//!
//! While `claim` has a waiter's ticket, the others hold back. A waiter that finds the region taken
//! stakes that claim itself. One that finds its guard false has no use for it yet, and leaves a
//! *booking*, which the exit that wakes it turns into a claim.
//!
//! A booking is stored in place of the claim's time, so there is one or the other, for the oldest
//! waiter. A release that knows nothing of bookings reads that time only while there is a claim.
//!
//! | bits of a booking | |
//! |---|---|
//! | 0-31 | the ticket |
//! | 32-36 | the channel that the waiter is woken on |
//! | 62 | `LOST` |
//! | 63 | `BOOKED`, which no time has |
//!
//! Relaxed unless it says otherwise: the mutex guards the state, and a race here costs one chance.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::board::GUARDS_FRONT;
use super::layout::Header;
use crate::call::{Hold, Seniority};
use crate::sys::{self, ANY_CHANNEL};
use crate::wait::Timeout;

/// A waiter may be overtaken for this many nanoseconds. The region stands idle while a claimant
/// wakes, and this is long enough to make that a small part of its time.
pub(super) const OVERDUE: u64 = 1_000_000;
/// The same, for a waiter that every exit wakes. Its chance also costs a wake-up of all such.
const GUARD_OVERDUE: u64 = 4 * OVERDUE;
/// How long a dead claimant can hold the others up, besides their nap.
const LEASE: u64 = 40_000_000;
pub(super) const RENEWAL: Timeout = Timeout::from_nanos(LEASE / 4);

/// After so many chances in vain, a waiter goes to the back. One would not do: the body that makes
/// its guard true may always come after some that do not.
const RUN: u8 = 16;
/// It then books nothing for as long as it has waited, but no longer than this.
const LONGEST_REST: u64 = 1_000_000_000;

const BOOKED: u64 = 1 << 63;
/// The last exit woke its waiter. A booking that lacks this may be for a condition that never comes
/// true, so on different channels it gives way to one that has it, whichever is older.
pub(super) const LOST: u64 = 1 << 62;

/// Set in every ticket, and clear in a claim that an exit made.
const STAKED: u32 = 1;

thread_local! {
    /// The arrival of the thread's last call to go to the back, and its new place. It has to outlast
    /// the call's pauses, as the arrival does.
    static SENT_BACK: Cell<(Option<u64>, u64)> = const { Cell::new((None, 0)) };
}

/// The time by which a call that has slept is ordered.
pub(super) fn place(seniority: Seniority) -> Option<u64> {
    let (arrival, place) = SENT_BACK.get();
    seniority.since.map(|since| if arrival == Some(since) { place } else { since })
}

/// Counts a chance that was kept. Only those in vain add up, since the call ends with any other.
pub(super) fn count_chance(seniority: &mut Seniority) {
    seniority.losses = (seniority.losses + 1) % RUN;
    if let (0, Some(since)) = (seniority.losses, seniority.since) {
        let now = sys::now();
        SENT_BACK.set((Some(since), now + LONGEST_REST.min(now - since)));
    }
}

/// A place in milliseconds. It is never 0, which stands for no claim.
pub(super) fn ticket(place: u64) -> u32 {
    (place / 1_000_000) as u32 | STAKED
}

/// Whether the claim `claimed` lets in the waiter with `ticket`, which is 0 if it has none.
pub(super) fn admits(claimed: u32, ticket: u32) -> bool {
    claimed == 0 || claimed | STAKED == ticket
}

/// Whether an exit made the claim. Its waiter may not enter, so a call that cannot wait ignores it.
pub(super) fn is_from_exit(claimed: u32) -> bool {
    claimed != 0 && claimed & STAKED == 0
}

fn channel_of(booking: u64) -> u32 {
    1 << (booking >> 32 & 31)
}

impl Header {
    /// Whether `booking` goes before the claim or the booking that there is.
    fn prefers(&self, booking: u64) -> bool {
        let other = match self.claim_renewed.load(Relaxed) {
            ..BOOKED => self.live_claim(),
            other if channel_of(other) != channel_of(booking) && other & booking & LOST == 0 => {
                return booking & LOST != 0;
            }
            other => other as u32,
        };
        other == 0 || other.wrapping_sub(booking as u32) as i32 > 0
    }

    /// Sets or renews a claim, unless an older waiter is first.
    pub(super) fn stake_claim(&self, ticket: u32) {
        let claimed = self.live_claim();
        if claimed | STAKED == ticket || self.prefers(LOST | u64::from(ticket)) {
            self.claim_renewed.store(sys::now(), Relaxed);
            // Release: pairs with `live_claim`.
            if self.claim.compare_exchange(claimed, ticket, Release, Relaxed).is_ok() {
                self.relieve(claimed);
            }
        }
    }

    /// Books the next wake-up on `channel` for a waiter that is overdue, unless another is first.
    pub(super) fn book(
        &self,
        seniority: Seniority,
        channel: u32,
        has_lost: bool,
        _: &Hold<'_>,
    ) -> Option<u64> {
        let overdue = if channel == GUARDS_FRONT { GUARD_OVERDUE } else { OVERDUE };
        let ticket = place(seniority).filter(|place| place + overdue < sys::now()).map(ticket)?;
        let flags = if has_lost { BOOKED | LOST } else { BOOKED };
        let booking = flags | u64::from(channel.trailing_zeros()) << 32 | u64::from(ticket);
        self.prefers(booking).then(|| {
            self.claim_renewed.store(booking, Relaxed);
            self.void(self.claim.load(Relaxed));
            booking
        })
    }

    /// For an exit that wakes `channels`. Turns a booking on one of them into a claim, and returns it.
    #[inline]
    pub(super) fn keep_chance(&self, channels: u32, _: &Hold<'_>) -> Option<u64> {
        let booking = self.claim_renewed.load(Relaxed);
        if booking & BOOKED == 0 || channel_of(booking) & channels == 0 {
            return None;
        }
        // The claim comes first, so that a waiter which finds its booking gone also finds that.
        let claimed = booking as u32 & !STAKED;
        self.claim.store(claimed, Relaxed);
        // Release: pairs with `withdraw`.
        let replaced = self.claim_renewed.compare_exchange(booking, sys::now(), Release, Relaxed);
        replaced.inspect_err(|_| _ = self.end_claim(claimed)).ok()
    }

    /// For an exit that has woken all that it will.
    #[inline]
    pub(super) fn pass_over_booking(&self) {
        let pass_over = |word| (word & LOST != 0).then_some(word & !LOST);
        _ = self.claim_renewed.fetch_update(Relaxed, Relaxed, pass_over);
    }

    /// Takes a booking back, and says whether it was still there.
    pub(super) fn withdraw(&self, booking: u64) -> bool {
        let clear = |word| (word | LOST == booking | LOST).then_some(0);
        // Acquire: pairs with `keep_chance`.
        self.claim_renewed.fetch_update(Relaxed, Acquire, clear).is_ok()
    }

    /// Ends the claim that an exit made of `booking`, and says whether there was one.
    pub(super) fn end_chance(&self, booking: u64) -> bool {
        self.end_claim(booking as u32 & !STAKED)
    }

    /// The claim, or 0. It voids that of a waiter that is dead or stopped.
    #[inline]
    pub(super) fn live_claim(&self) -> u32 {
        // Acquire: pairs with `stake_claim`.
        let claimed = self.claim.load(Acquire);
        if claimed == 0 { 0 } else { self.unless_void(claimed) }
    }

    #[cold]
    fn unless_void(&self, claimed: u32) -> u32 {
        match self.claim_renewed.load(Relaxed) {
            // `keep_chance` may be half way through.
            BOOKED.. => 0,
            // In either direction, since a process in another time namespace has another clock.
            renewed if renewed.abs_diff(sys::now()) <= LEASE => claimed,
            _ => {
                self.void(claimed);
                0
            }
        }
    }

    fn void(&self, claimed: u32) {
        if self.end_claim(claimed) {
            self.relieve(claimed);
        }
    }

    /// Call on taking a claim away. If an exit made it, its waiter was to wake the others (S2).
    fn relieve(&self, claimed: u32) {
        if is_from_exit(claimed) {
            self.wake_guards();
        }
    }

    pub(super) fn end_claim(&self, claimed: u32) -> bool {
        let ends = claimed != 0
            && self.claim.load(Relaxed) == claimed
            && self.claim.compare_exchange(claimed, 0, Relaxed, Relaxed).is_ok();
        if ends {
            sys::wake_all_shared(&self.claim, ANY_CHANNEL);
        }
        ends
    }
}
