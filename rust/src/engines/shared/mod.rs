//! Regions shared between processes, any of which may be killed at any instruction.
//!
//! A waiter here cannot be trusted with a baton, a count or a place in a queue: it may be dead or
//! stopped, and nobody could tell which in time. So waiters own nothing. The one thing that is owned
//! is a robust mutex, which the kernel takes back from a thread that dies, and only from that.
//! As in Rem's algorithm, nothing is a pointer, and every guard runs on its own thread.
//!
//! - S1 (told): `phase` is not `IDLE` from before a body starts until after it ends. So whoever takes
//!   the mutex and finds it so knows that a body was cut short, whatever became of later takers.
//! - S2 (no idle delay): every body's end advances `changes`, and wakes all that sleep on it
//!   but those on the board. Or it wakes a claimant, who enters or wakes the rest.
//! - S3 (no duty outlives a process): every sleep is a nap, so a wake-up that died with its sender,
//!   or with the sleeper that got it, is only late.
//! - S4 (bounded overtaking): a waiter that is `OVERDUE`, and finds the mutex taken or its guard false,
//!   has its next chance kept for it, the oldest first. `claim` then names it, and the others hold
//!   back. A claim that is not renewed in time is void.
//! - S5 (one item, one waiter): waiters for a field post their condition on the *board*. A body's end
//!   wakes one for each condition that is true. That one enters, finds it false, or wakes another.
//! - S6 (lookout): those waiters take long naps. So while a body runs or a wake-up is on its way, some
//!   other one is awake or on a short nap, and would notice a death.

mod refusal;

#[cfg(all(target_os = "linux", target_env = "gnu", not(loom)))]
mod linux;
#[cfg(all(target_os = "linux", target_env = "gnu", not(loom)))]
pub(crate) use linux::*;

#[cfg(not(all(target_os = "linux", target_env = "gnu", not(loom))))]
mod unsupported;
#[cfg(not(all(target_os = "linux", target_env = "gnu", not(loom))))]
pub(crate) use unsupported::*;

pub use refusal::{HEADER_SIZE, Refusal};
