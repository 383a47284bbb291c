//! Calls on several regions: entering all of them together, and choosing one.
//!
//! They are built from what a single region offers: taking it, standing in its line as a task does,
//! and listening for its next body. A region that takes part in none pays nothing.
//!
//! - A1 (no lost wake-up): a joint guard is tested with every region held, and its caller listens on
//!   each region before it gives that one up.
//! - A2 (no echo): a call that has only tested gives its regions up as unchanged, which wakes no listener.
//! - A3 (no deadlock): a call waits without limit only while it holds none of its regions.
//! - A4 (no starvation): a thread that keeps failing holds what it has for longer and longer while it
//!   waits for the rest. A task claims its regions instead, since it may never be polled again.
//! - C1 (one body): a choice holds one region at a time, and stops at the first true guard.
//! - C2 (no wasted wake-up): before its body runs, a choice withdraws every other arm, and so passes on
//!   any turn that those were given.
//! - C3 (no arm is starved): see `raw/fairness.rs`.
//!
//! | file | has |
//! |---|---|
//! | `joint` | holding several regions, and testing a guard on them |
//! | `all`, `all_task` | entering them all, as a thread and as a task |
//! | `choose`, `choose_line`, `choose_task` | a thread's choice, its wait in every arm's line, and a task's choice |
//! | `listening` | waiting for a region's next body |
//! | `sleeper` | how a thread sleeps until any of its regions wakes it |

mod all;
mod all_task;
mod choose;
mod choose_line;
mod choose_task;
mod joint;
mod listening;
mod sleeper;

pub use all::enter_all;
pub use all_task::TaskAll;
pub use choose::choose;
pub use choose_task::TaskChoice;
pub use joint::MOST_REGIONS;
