//! Martin Rem's algorithm, as E. W. Dijkstra wrote it up in EWD 629, with timeouts and close.
//!
//! Three binary semaphores pass one baton. `n` threads want in: `nt` of them are in the *waiting
//! room*, due to test again, and the others are in the *antechamber*, their guards known false.
//!
//! | a thread that | takes | step in `rooms.rs` | and passes the baton to |
//! |---|---|---|---|
//! | arrives | `m` | tests its guard | (one of the next two rows) |
//! | found its guard false | | `guard_false` | `m` if `nt = 0`, else `b2` |
//! | found its guard true | | runs its body, `body_done` | `m` if `n = 0`, else `b1` if `nt < n`, else `b2` |
//! | wakes in the antechamber | `b1` | `move_up` | `b1` if `nt < n`, else `b2` |
//! | wakes in the waiting room | `b2` | `begin_test`, tests its guard | (row two or three) |
//! | gives up with the baton | | `walk_away` | `m` if `nt = 0`, else `b2` |
//! | gives up in a room | | `withdraw` | (it has none) |
//!
//! The last two rows are ours. The invariants are the paper's, with its ghost flag `c`:
//!
//! - P0: between steps, `m + b1 + b2 = 1`.
//! - P1: `m` implies `!c` and `nt = 0`; `b1` implies `c` and `nt < n`; `b2` implies `!c` and
//!   `0 < nt <= n`.
//! - P2: the waiting room holds `nt` threads.
//! - P3: the antechamber holds `n - nt`.
//! - P4: for every thread in the antechamber, its guard is false or `c` holds.
//!
//! A thread that waits on several regions cannot sleep in a room of each. It is in neither room, and
//! only *listens* for the end of the next body (`place.rs`), after which it arrives again.

mod engine;
mod gates;
mod place;
mod rooms;
mod waiters;

pub(crate) use engine::Rem;
pub(crate) use place::Place;
