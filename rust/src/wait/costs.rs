//! What the machine charges for each way of waiting, in nanoseconds. The spin policy has no other
//! constants of time.
//!
//! They are for a small virtual machine. Only their ratios decide anything, and those are similar on
//! a faster one.

/// A sleep and its wake-up on another CPU, as the CPU time of both threads.
pub(super) const SLEEP: u64 = 12_000;

/// A yield that finds no other thread to run.
pub(super) const YIELD: u64 = SLEEP / 10;

/// A yield that switches to another thread. That thread's own work is not counted.
pub(super) const SWITCH: u64 = 2 * YIELD;

/// A look at a cache line that another CPU is writing.
pub(super) const LOOK: u64 = 120;

/// An uncontended entry and exit.
pub(super) const ENTRY: u64 = 45;

/// The longest that processors take over one `spin_loop`.
pub(super) const SPIN_LOOP: u64 = 64;

/// No scheduler's time slice is shorter.
pub(super) const TIME_SLICE: u64 = 500_000;
