//! The tools of waiting, which know nothing of regions. This layer imports only [`crate::sys`].

pub(crate) mod crowding;
mod list;
mod semaphore;
mod time;

pub(crate) use list::{Link, List};
pub(crate) use semaphore::{Lock, Semaphore};
pub use time::{Deadline, Timeout};
