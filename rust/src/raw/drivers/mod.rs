//! Who waits. A driver polls a wait, and sleeps between polls in its own way.
//!
//! | file | has |
//! |---|---|
//! | `thread` | a thread, which sleeps in the kernel and lets its runtime handle signals |
//! | `task` | a task of any event loop, which is given a waker and keeps its own timer |
//! | `future`, `watchdog`, `timer` | a Rust future: a task, with a thread that stands in for its timer |
//! | `descriptor`, `signal` | a C event loop: a task, with a descriptor or a callback as its waker |
//! | `heap` | a wait whose places are on the heap, which is every wait but a thread's for one region |

mod descriptor;
mod future;
mod heap;
mod signal;
mod task;
mod thread;
mod timer;
mod watchdog;

pub use descriptor::LoopWaiter;
pub use heap::Plan;
pub use signal::Signal;
pub use task::TaskWait;

pub(crate) use future::FutureWait;
pub(super) use heap::Begun;
pub(super) use thread::{wait_on_heap, wait_on_stack};
