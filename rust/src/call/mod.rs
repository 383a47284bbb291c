//! What an engine is given to work with. This layer imports [`crate::wait`] and [`crate::sys`].
//!
//! A caller's guard and body are a [`Request`], its options are [`RawOptions`], and its language runtime
//! is a [`Host`]. Together they make a [`Call`]. The region's [`Occupancy`] says who is inside, and a
//! [`Hold`] is the proof that the calling thread is.

mod busy_history;
mod error;
mod hold;
mod host;
mod mode;
mod occupancy;
mod options;
mod outcome;
mod panics;
pub(crate) mod polling_threads;
mod post;
pub(crate) mod read_holds;
mod request;
mod token;
mod waiting_call;
mod waker;

pub(crate) use busy_history::BusyHistory;
pub use error::Error;
pub(crate) use hold::Hold;
pub use host::{Host, Locator, Native, Runtime};
pub use mode::{Mode, Role};
pub(crate) use occupancy::{Closing, Flags, Occupancy};
pub use options::{Driver, Executor, RawOptions, Span};
pub(crate) use outcome::Ended;
pub use outcome::Outcome;
pub(crate) use panics::contain;
pub(crate) use post::Posted;
pub use post::{Post, PostFn};
pub(crate) use request::Erased;
pub use request::{Goal, Identity, Lent, Predicate, Relation, Request, identity_of_field};
pub use token::RawToken;
pub(crate) use token::Subscription;
pub use waiting_call::WaiterInfo;
pub(crate) use waiting_call::{Call, Seniority, Start};
pub(crate) use waker::{Wake, WakerSlot};
