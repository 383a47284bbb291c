//! The tools of waiting, which know nothing of regions. This layer imports only [`crate::sys`].

mod account;
mod costs;
mod list;
mod pace;
mod permission;
mod polling;
mod semaphore;
mod time;

pub(crate) use list::{Link, List};
pub(crate) use pace::Pace;
pub(crate) use polling::{CROWD, Poller, Polling, give_way_to_brief_readers};
pub(crate) use semaphore::Semaphore;
pub use time::{Deadline, Timeout};
