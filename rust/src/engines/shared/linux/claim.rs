//! A starving waiter's claim on the next turn, which keeps S4.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::layout::Header;
use crate::sys::{self, ANY_CHANNEL};
use crate::wait::Timeout;

/// How long a dead claimant can hold the others up, in nanoseconds, besides their nap.
const LEASE: u64 = 40_000_000;
pub(super) const RENEWAL: Timeout = Timeout::from_nanos(LEASE / 4);

/// A waiter's arrival in milliseconds. It is never 0, which stands for no claim.
pub(super) fn ticket(arrival: u64) -> u32 {
    (arrival / 1_000_000) as u32 | 1
}

impl Header {
    /// Whether no claim keeps out the waiter with `ticket`, which is 0 if it has none.
    pub(super) fn admits(&self, ticket: u32) -> bool {
        [0, ticket].contains(&self.live_claim())
    }

    /// Sets or renews a claim, unless an older waiter has one.
    pub(super) fn stake_claim(&self, ticket: u32) {
        let claimed = self.live_claim();
        if claimed == 0 || claimed.wrapping_sub(ticket) as i32 >= 0 {
            self.claim_renewed.store(sys::now(), Relaxed);
            // Release: pairs with `live_claim`.
            let _ = self.claim.compare_exchange(claimed, ticket, Release, Relaxed);
        }
    }

    /// The claimant's ticket, or 0. It voids the claim of one that is dead or stopped.
    pub(super) fn live_claim(&self) -> u32 {
        // Acquire: pairs with `stake_claim`.
        let claimed = self.claim.load(Acquire);
        // In either direction, since a process in another time namespace has another clock.
        if claimed != 0 && self.claim_renewed.load(Relaxed).abs_diff(sys::now()) > LEASE {
            self.end_claim(claimed);
            return 0;
        }
        claimed
    }

    pub(super) fn end_claim(&self, ticket: u32) {
        if ticket != 0
            && self.claim.load(Relaxed) == ticket
            && self.claim.compare_exchange(ticket, 0, Relaxed, Relaxed).is_ok()
        {
            sys::wake_all_shared(&self.claim, ANY_CHANNEL);
        }
    }
}
