//! What is waited for, apart from who waits.
//!
//! A [`Wait`] has an entry for each region that it names, and each entry has a place there. Any driver
//! runs any wait: it polls the wait, sleeps in its own way until it is woken or the next look is due, and
//! polls again. A region that takes part in no wait on several pays nothing for those.
//!
//! | file | has |
//! |---|---|
//! | `wait` | what all four share: limits, pausing, and giving up |
//! | `one` | an entry, which by itself is the wait for one region |
//! | `inside` | the wait from inside, which always comes back |
//! | `any`, `arm_order`, `priority` | a choice, how it keeps its arms from starving, and how it keeps them in order |
//! | `all`, `joint_guard` | the wait for several regions together, and the test of its guard |

mod all;
mod any;
mod arm_order;
mod inside;
mod joint_guard;
mod one;
mod priority;
mod wait;

pub use joint_guard::MOST_REGIONS;

pub(super) use all::All;
pub(super) use any::Any;
pub(super) use arm_order::{Rotation, WaitForBusyArm};
pub(super) use inside::Inside;
pub(super) use joint_guard::{JointGuard, check_count, check_region, exits, in_taking_order};
pub(super) use one::{Context, One};
pub(super) use priority::has_no_writer;
pub(super) use wait::{Few, Kind, Wait};
