//! The safe Rust API, over [`crate::raw`]. It is the top layer, so nothing else imports it.

mod post;
mod region;

mod entering;

mod all;
mod choose;
mod closures;
mod condition;
mod config;
mod field;
mod futures;
mod held;
mod inspection;
mod shared;
#[cfg(doctest)]
mod soundness;
mod token;

pub use all::{when_all, when_all_async, when_all_async_with, when_all_with};
pub use choose::{Arm, choose, choose_async};
pub use condition::{Condition, Options};
pub use config::Config;
pub use field::Field;
pub use held::{AsyncHeld, AsyncReadHeld, Held, ReadHeld};
pub use region::Region;
pub use shared::{SharedHeld, SharedRegion};
pub use token::CancelToken;
