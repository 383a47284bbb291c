//! Entering and leaving a shared region, keeping S1 to S4 of the engine's front page.

use std::hint::spin_loop;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

use super::claim::{self, RENEWAL};
use super::layout::Header;
use super::mapping::Mapping;
use crate::call::{Call, Ended, Error, Hold, Host, Start, WaiterInfo};
use crate::sys;
use crate::wait::crowding::{self, Mark};
use crate::wait::{Deadline, List, Timeout};

// The values of `phase`.
const IDLE: u32 = 0;
const IN_BODY: u32 = 1;
const DAMAGED: u32 = 2;

// The bits of `changes`. The rest counts bodies.
const SLEEPERS: u32 = 1;
const ONE_CHANGE: u32 = 2;

/// docs/processes.md promises that a dead waiter holds others up for a nap and a lease at most.
const NAP: Timeout = Timeout::from_nanos(50_000_000);
/// A few time slices, so that `processes-buffer-4+4` seldom stands idle for a claimant with no CPU.
const STARVING: u64 = 10_000_000;
/// When a waiter looks again before it yields, in nanoseconds. For a change it waits out the other
/// side's turn in `processes-turns-2`. For the mutex it keeps out of the way, so that the holder gets
/// a run of entries, which decides `processes-buffer` in C and in Python.
const LOOKS_FOR_CHANGE: &[u64] = &[300, 600, 1200, 2400];
const LOOKS_FOR_MUTEX: &[u64] = &[1500, 6000, 25_000, 60_000];
/// It polls for the mutex again only if it lost it this soon. Then it sleeps, and comes to its claim.
const POLLS_AGAIN: u64 = 25_000;
/// Enough for a pass through `processes-turns-8`.
const YIELDS: u32 = 8;

fn advance(changes: u32) -> Option<u32> {
    Some((changes & !SLEEPERS).wrapping_add(ONE_CHANGE))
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

    /// Waits until the call is inside with its guard true, or until its deadline.
    pub(crate) fn wait<'r>(
        &self,
        call: &mut Call<'r, '_, impl Host>,
        start: Start<'r>,
    ) -> Result<Hold<'r>, Ended> {
        let header = self.header();
        match start {
            Start::Outside => {}
            Start::GuardFalse(hold) => self.leave(hold, false),
            Start::SteppingOut(hold) => self.leave(hold, true),
        }
        let mut polls = true;
        loop {
            let hold = self.lock(call)?;
            self.last_entrant.store(header.mutex.owner(), Relaxed);
            hold.occupy();
            let sound = header.phase.load(Relaxed) == IDLE; // S1
            if !sound {
                header.phase.store(DAMAGED, Relaxed);
            }
            let tested = if self.shuts_out(call) {
                Err(Error::Closed.into())
            } else if sound || call.returning || call.terms.repairs {
                call.test(&hold)
            } else {
                Err(Error::OwnerDied.into())
            };
            if tested == Ok(true) {
                if sound {
                    header.phase.store(IN_BODY, Relaxed);
                }
                // S1. A kill comes between two instructions, so only the compiler could reorder.
                compiler_fence(SeqCst);
                return Ok(hold);
            }
            let seen = self.exits();
            self.leave(hold, false);
            tested?;
            // A dead owner shows as a free mutex and a phase that is not idle.
            let news = || {
                self.exits() != seen
                    || header.mutex.owner() == 0 && header.phase.load(Relaxed) != IDLE
            };
            let began = sys::now();
            self.block_until(
                call,
                if polls { LOOKS_FOR_CHANGE } else { &[] },
                &news,
                &mut |until| {
                    // Acquire: pairs with `close`.
                    let word = header.changes.fetch_or(SLEEPERS, Acquire) | SLEEPERS;
                    if word / ONE_CHANGE == seen && !self.is_closed() {
                        sys::wait_shared(&header.changes, word, until.for_sleep());
                    }
                },
            )?;
            polls = sys::now() - began < crowding::LONG;
        }
    }

    fn shuts_out(&self, call: &Call<'_, '_, impl Host>) -> bool {
        !call.returning && self.is_closed()
    }

    /// Takes the mutex, keeping S4.
    fn lock<'r>(&self, call: &mut Call<'r, '_, impl Host>) -> Result<Hold<'r>, Error> {
        let header @ Header { mutex, claim, .. } = self.header();
        let (mut began, mut ticket, mut woken) = (None, 0, false);
        let result = loop {
            if header.admits(ticket)
                && let Some(hold) = mutex.try_lock(call.occupancy)
            {
                break Ok(hold);
            }
            // The thread is inside through another handle.
            if began.is_none() && !call.returning && mutex.is_mine() {
                break Err(Error::Deadlock);
            }
            let began = *began.get_or_insert_with(|| {
                let now = sys::now();
                ticket = claim::ticket(call.seniority.since.unwrap_or(now));
                now
            });
            let looks = if sys::now() - began < POLLS_AGAIN { LOOKS_FOR_MUTEX } else { &[] };
            let is_open = || mutex.owner() == 0 && header.admits(ticket);
            let waited = self.block_until(call, looks, &is_open, &mut |until| {
                if sys::now() - began > STARVING {
                    header.stake_claim(ticket);
                }
                match header.live_claim() {
                    0 => woken |= mutex.sleep(until),
                    claimed if claimed == ticket => {
                        woken |= mutex.sleep(until.min(RENEWAL.start()))
                    }
                    claimed => {
                        if std::mem::take(&mut woken) {
                            mutex.wake_all(); // the claimant is among them
                        }
                        sys::wait_shared(claim, claimed, until.for_sleep());
                    }
                }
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

    /// Waits until `ready`, or until the call must stop. It polls first if there are `looks`.
    #[inline(never)]
    fn block_until(
        &self,
        call: &mut Call<'_, '_, impl Host>,
        looks: &[u64],
        ready: &dyn Fn() -> bool,
        sleep: &mut dyn FnMut(Deadline),
    ) -> Result<(), Error> {
        let stop = |call: &Call<'_, '_, _>| {
            self.shuts_out(call).then_some(Error::Closed).or_else(|| call.own_reason_to_stop())
        };
        stop(call).map_or(Ok(()), Err)?;
        call.host.detached(|| {
            if !looks.is_empty() && self.poll(looks, ready) {
                return Ok(());
            }
            let now = sys::now();
            self.waiters.with_member(call.waiter_info(now, false), || {
                call.stand_in_line(now);
                while !ready() {
                    stop(call).map_or(Ok(()), Err)?;
                    sleep(call.deadline.min(NAP.start())); // S3
                }
                Ok(())
            })
        })
    }

    fn poll(&self, looks: &[u64], ready: &dyn Fn() -> bool) -> bool {
        let mark = Mark {
            region: std::ptr::from_ref(self.header()).addr(),
            exits: self.exits(),
            time: sys::now(),
        };
        let spin = |&look: &u64| {
            while sys::now() < mark.time + look {
                spin_loop();
            }
            ready()
        };
        looks.iter().any(spin)
            || crowding::may_yield(mark)
                && (0..YIELDS).take_while(|_| crowding::yield_now(mark)).any(|_| ready())
    }

    pub(crate) fn leave(&self, hold: Hold<'_>, changed: bool) {
        let Header { mutex, changes, phase, .. } = self.header();
        let (address, mut sleepers) = (std::ptr::from_ref(changes), false);
        hold.vacate();
        // The child of a fork inherits this handle's record of a holder, but not the mutex.
        if !mutex.has_my_id() {
            return hold.end();
        }
        if changed {
            sleepers = changes
                .fetch_update(Relaxed, Relaxed, advance)
                .is_ok_and(|word| word & SLEEPERS != 0);
            // Release: S1 again, after the body's writes.
            let _ = phase.compare_exchange(IN_BODY, IDLE, Release, Relaxed);
        }
        mutex.unlock(hold);
        if sleepers {
            sys::wake_all_shared(address); // S2
        }
    }

    pub(crate) fn close(&self) {
        let Header { mutex, changes, claim, closed, .. } = self.header();
        closed.store(1, Relaxed);
        // It counts as a change, or a waiter on its way to sleep could find the word as it left it.
        // Release: pairs with a sleeper's `fetch_or`, which then sees that the region is closed.
        let _ = changes.fetch_update(Release, Relaxed, advance);
        sys::wake_all_shared(changes);
        sys::wake_all_shared(claim);
        mutex.wake_all();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.header().closed.load(Relaxed) != 0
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
        self.header().changes.load(Relaxed) / ONE_CHANGE
    }
}
