//! A region with no state attached: what [`Region`](crate::Region) and the C and Python bindings
//! are built on, as a mutex is built on a raw mutex. It is not part of the crate's public API, and
//! any release may change it.
//!
//! This is the boundary where a caller's promises, such as "this thread holds the region", become
//! the types that the layers below ask for. It may import every layer but `api`.
//!
//! A call first tries what needs no waiting, in `entry`, `task_holds` or `several`. If that fails it
//! becomes one of the `waits`, which one of the `drivers` runs.

mod any_guard;
mod drivers;
mod dump;
mod entry;
mod hold_transfer;
mod post;
mod region;
mod several;
mod shared;
mod slow_entry;
mod sorting;
mod task_holds;
mod waits;

pub use self::any_guard::Choice;
pub(crate) use self::drivers::FutureWait;
pub use self::drivers::{LoopWaiter, Plan, Signal, TaskWait};
pub use self::dump::{ByAddress, Describe};
pub use self::hold_transfer::MovableHold;
pub use self::region::{RawRegion, this_thread};
pub use self::several::{choose, enter_all};
pub use self::waits::MOST_REGIONS;
pub use crate::call::{
    Executor, Goal, Host, Identity, Lent, Locator, Mode, Native, Outcome, Post, PostFn, Predicate,
    RawOptions, RawToken, Relation, Request, Role, Runtime, WaiterInfo, identity_of_field,
};
pub use crate::engines::shared::{HEADER_SIZE, Refusal};
pub use crate::wait::{Deadline, Timeout};
pub use crate::watch::{Invariant, Settings};

/// The name under which a release had it.
pub type Terms<'a> = RawOptions<'a>;

/// What a loom test controls of the modelled system.
#[cfg(loom)]
pub mod model {
    pub use crate::sys::model::{boot, expire};
}
