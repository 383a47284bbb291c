//! Conditional critical regions: say "when this is true of the state, do that", and never call
//! notify.
//!
//! A [`Region`] owns some state. You enter it with a *guard*, a predicate on that state, and run a
//! *body*. Every exit checks who may go next, so no wake-up can be forgotten.
//!
//! ```
//! use std::collections::VecDeque;
//! use whenlock::Region;
//!
//! static QUEUE: Region<VecDeque<u32>> = Region::new(VecDeque::new());
//!
//! let producer = std::thread::spawn(|| {
//!     (1..=100).try_for_each(|item| QUEUE.delegate(|q| q.len() < 8, |q| q.push_back(item)))
//! });
//! let mut sum = 0;
//! for _ in 0..100 {
//!     sum += QUEUE.when(|q| !q.is_empty())?.pop_front().unwrap();
//! }
//! assert_eq!(sum, 5050);
//! producer.join().unwrap()?;
//! # Ok::<(), whenlock::Error>(())
//! ```
//!
//! # Guards
//!
//! A guard has no side effects. It reads only the region's state, and values that stay fixed while
//! it waits. It may run many times, and on any thread that is using the region.
//!
//! # Several regions
//!
//! [`when_all`] enters several regions together, with one guard over them all. [`choose`] serves
//! whichever of several regions has work.
//!
//! # Panics
//!
//! A panic in a guard or a body unwinds in the thread that supplied it, whichever thread ran it.
//! There is no poisoning: the state stays as the body left it, and the region stays usable.

#![warn(missing_docs)]
#![deny(unsafe_code)]

// The layers, from the top down. Each imports only those below it, as docs/architecture.md explains.
mod api;

#[doc(hidden)]
pub mod raw;

mod engines;

mod watch;

mod call;

mod wait;

mod sys;

pub use api::{
    Arm, AsyncHeld, AsyncReadHeld, CancelToken, Condition, Config, Field, Held, Options, ReadHeld,
    Region, SharedHeld, SharedRegion, choose, choose_async, when_all, when_all_async,
    when_all_async_with, when_all_with,
};
pub use call::Error;
pub use engines::Engine;
pub use watch::Counters;

/// The samples in the manual. They are outside the package, so only a checkout tests them.
#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
#[doc = include_str!("../../docs/async.md")]
#[doc = include_str!("../../docs/composing.md")]
mod manual {}
