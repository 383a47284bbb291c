//! A region with no state attached: what [`Region`](crate::Region) and the C and Python bindings
//! are built on, as a mutex is built on a raw mutex. It is not part of the crate's public API, and
//! any release may change it.
//!
//! This is the boundary where a caller's promises, such as "this thread holds the region", become
//! the types that the layers below ask for. It may import every layer but `api`.

mod choice;
mod dump;
mod entry;
mod event_loop;
mod fairness;
mod movable;
mod region;
mod revocable;
mod several;
mod shared;
mod task;
mod waiting;

pub use self::choice::Choice;
pub use self::dump::{ByAddress, Describe};
pub use self::event_loop::{LoopWaiter, Signal};
pub use self::movable::MovableHold;
pub use self::region::{RawRegion, this_thread};
pub use self::several::{MOST_REGIONS, TaskAll, TaskChoice, choose, enter_all};
pub use self::task::TaskEntry;
pub use crate::call::{
    Executor, Goal, Host, Identity, Lent, Locator, Mode, Native, Outcome, Predicate, RawToken,
    Relation, Request, Role, Runtime, Terms, WaiterInfo, identity_of_field,
};
pub use crate::engines::shared::{HEADER_SIZE, Refusal};
pub use crate::wait::{Deadline, Timeout};
pub use crate::watch::{Invariant, Settings};

/// What a loom test controls of the modelled system.
#[cfg(loom)]
pub mod model {
    pub use crate::sys::model::{boot, expire};
}
