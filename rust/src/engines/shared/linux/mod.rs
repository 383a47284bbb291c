//! Shared regions on Linux with glibc.
//!
//! | file | has |
//! |---|---|
//! | `engine`, `claim`, `mutex` | entering and leaving |
//! | `layout`, `mapping` | the stored format, and the memory that holds it |
//! | `names`, `creation`, `namespace`, `files` | regions that are files in `/dev/shm` |

mod board;
mod changes;
mod claim;
mod creation;
mod engine;
mod files;
mod layout;
mod lookout;
mod mapping;
mod mutex;
mod names;
mod namespace;

pub(crate) use engine::Shared;
pub(crate) use mapping::Mapping;
pub(crate) use names::{open, unlink};
