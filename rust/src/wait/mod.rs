//! The tools of waiting, which know nothing of regions. This layer imports only [`crate::sys`].

mod costs;
mod entry_rate;
mod list;
mod permission;
mod polling;
mod polling_budget;
mod semaphore;
mod time;

pub(crate) use entry_rate::EntryRate;
pub(crate) use list::{Link, List};
pub(crate) use polling::{CROWD, Poller, Polling, note_passing};
pub(crate) use semaphore::Semaphore;
pub use time::{Deadline, Timeout};
