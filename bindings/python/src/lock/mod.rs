//! A core region with Python state. Every unsafe call of the core is here, behind a safe front.
//!
//! What makes the front safe is that a [`Lock`] knows who holds it, and nothing leaves or touches the
//! state for anybody else.
//!
//! To the core a greenlet is a task while it waits, so that the others of its thread can run. While it
//! is inside it is its thread, so that native code which it calls can leave, or wait from inside.
//!
//! | file | has |
//! |---|---|
//! | `blocking` | `with`, `run` and `wait`, for a thread or a greenlet |
//! | `waiter` | the wait of a task or a greenlet, in steps |
//! | `posts` | the bodies that nobody waits for |
//! | `call`, `request` | what a call asks for, and what it makes of the core's answer |
//! | `holders` | whether the caller is inside, and how its block ends |
//! | `state` | the [`Lock`] itself |
//! | `holds` | the record of the blocks that are inside |
//! | `memory`, `views`, `late_exits` | a region's bytes, and what a shared one needs besides |
//! | `fork`, `registry` | what the child of a fork has to clear |
//! | `dump` | `Region.dump` |

mod blocking;
mod call;
mod dump;
mod fork;
mod holders;
mod holds;
mod late_exits;
mod memory;
mod posts;
mod registry;
mod request;
mod state;
mod views;
mod waiter;

pub(crate) use self::call::{Call, Purpose, Shape, last_first};
pub(crate) use self::fork::init;
pub(crate) use self::holds::{Entrant, Hold, Kind};
pub(crate) use self::memory::Memory;
pub(crate) use self::registry::Token;
pub(crate) use self::state::Lock;
pub(crate) use self::waiter::{Begun, Waiter};
