//! What an engine is given to work with. This layer imports [`crate::wait`] and [`crate::sys`].
//!
//! A caller's guard and body are a [`Request`], its options are [`Terms`], and its language runtime
//! is a [`Host`]. Together they make a [`Call`]. The region's [`Occupancy`] says who is inside, and a
//! [`Hold`] is the proof that the calling thread is.

mod busy_history;
mod error;
mod hold;
mod host;
mod mode;
mod occupancy;
mod outcome;
mod panics;
pub(crate) mod polling_threads;
mod progress;
pub(crate) mod read_holds;
mod request;
mod terms;
mod token;
mod waker;

pub(crate) use busy_history::BusyHistory;
pub use error::Error;
pub(crate) use hold::Hold;
pub use host::{Host, Locator, Native, Runtime};
pub use mode::{Mode, Role};
pub(crate) use occupancy::{Flags, Occupancy};
pub(crate) use outcome::Ended;
pub use outcome::Outcome;
pub(crate) use panics::contain;
pub use progress::WaiterInfo;
pub(crate) use progress::{Call, Seniority, Start};
pub(crate) use request::Erased;
pub use request::{Goal, Identity, Lent, Predicate, Relation, Request, identity_of_field};
pub use terms::{Driver, Executor, Span, Terms};
pub use token::RawToken;
pub(crate) use token::Subscription;
pub(crate) use waker::{Wake, WakerSlot};
