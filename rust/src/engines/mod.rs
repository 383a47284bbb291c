//! The algorithms that decide who enters next. They stand side by side, and none imports another.
//!
//! | engine | is |
//! |---|---|
//! | [`relay`] | the default: the leaver tests the waiters' guards, and wakes one that can go |
//! | [`rem`] | Martin Rem's algorithm, from EWD 629 |
//! | [`shared`] | for regions that processes share, and that survive their deaths |
//!
//! The layers above reach them through [`EngineRef`], and a call that waits through its [`Place`].
//! This layer imports [`crate::call`] and the layers below that.

mod dispatch;
mod place;
mod relay;
mod rem;
pub(crate) mod shared;

pub use dispatch::Engine;
pub(crate) use dispatch::{EngineRef, EngineState};
pub(crate) use place::Place;
pub(crate) use relay::{Owner, STALL, StackRoom};
