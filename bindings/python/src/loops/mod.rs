//! How a task or a greenlet sleeps on its event loop, and who is running.

mod bell;
mod greenlets;
pub(crate) mod running;
mod waiting;
mod wakeups;

pub(crate) use self::greenlets::{Bounds, Greenlet};
pub(crate) use self::waiting::Waiting;
pub(crate) use self::wakeups::Wakeups;
