//! Whether a thread, a task or a greenlet is calling, and how each of them sleeps.
//!
//! | file | has |
//! |---|---|
//! | `caller` | who is calling |
//! | `host`, `source_line` | what the core asks of a Python thread |
//! | `sleeper` | one wait's sleeps on an event loop |
//! | `libraries`, `asyncio` | the libraries of event loops, and a short way to the commonest |
//! | `wakeups`, `bell` | how any thread wakes a task |

mod asyncio;
mod bell;
mod caller;
#[allow(unsafe_code, reason = "a host is a promise to the core")]
pub(crate) mod host;
mod libraries;
mod sleeper;
mod source_line;
mod wakeups;

pub(crate) use self::caller::{Caller, running_generators, thread_serial};
pub(crate) use self::libraries::{Library, coroutines};
pub(crate) use self::sleeper::Sleeper;
pub(crate) use self::wakeups::Wakeups;
