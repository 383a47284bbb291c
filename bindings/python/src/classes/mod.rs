//! What Python sees.
//!
//! `Entry`, and what an `async with` statement awaits, are made without PyO3, whose objects cost more
//! than an entry that need not wait.
//!
//! | file | has |
//! |---|---|
//! | `region`, `region_methods`, `shared` | `Region`, and what `SharedRegion` is built on |
//! | `token`, `token_methods` | `CancelToken` |
//! | `entry`, `several` | `Entry`, and `when_all` and `choose` |
//! | `managers`, `statements` | `with`, `async with`, `run` and `wait`, for all of those |
//! | `awaitables` | what a task awaits to enter and to leave |
//! | `arguments` | the checks on what users pass |

mod arguments;
mod awaitables;
mod entry;
mod managers;
mod region;
mod region_methods;
mod several;
mod shared;
mod statements;
mod token;
mod token_methods;

use pyo3::prelude::*;

pub(crate) use self::region::Region;
pub(crate) use self::several::{Several, choose, choose_async, when_all};
pub(crate) use self::shared::{Segment, SharedBase};
pub(crate) use self::statements::{enter_by_hand, exit_by_hand, wait_inside};
pub(crate) use self::token::CancelToken;

pub(crate) fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("Entry", entry::define(module.py())?)?;
    awaitables::define(module.py())?;
    region_methods::add_when(module.py())?;
    statements::add_to_classes(module.py())
}
