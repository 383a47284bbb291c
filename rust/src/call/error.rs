//! The errors of a call.

use std::fmt;

/// Why a call gave up. The body did not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// The timeout passed first.
    Timeout,
    /// The region is closed.
    Closed,
    /// The calling thread is already inside the region, so it would wait for itself.
    Deadlock,
    /// The call's token was cancelled, or its deadline passed.
    Cancelled,
    /// The call was not to wait for its guard, and the guard was false.
    GuardFalse,
    /// Read mode, a post or an async wait on [`Engine::Rem`](crate::Engine::Rem), or a time limit on a future.
    Unsupported,
    /// A process died inside a [`SharedRegion`](crate::SharedRegion), which has not been repaired.
    OwnerDied,
    /// The region has been configured before.
    Busy,
    /// A call has no guards or regions to wait for, too many regions, or the same one twice. Or a
    /// field is not within the state.
    Invalid,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Timeout => "timed out waiting for the region",
            Self::Closed => "the region is closed",
            Self::Deadlock => "this thread is already inside the region",
            Self::Cancelled => "the wait was cancelled",
            Self::OwnerDied => "a process died inside the region, and its state needs repair",
            Self::Busy => "the region is already configured",
            Self::Invalid => {
                "no guards or regions were given, or more than 1024 regions, or the same one twice, \
                 or a field that is not within the state"
            }
            Self::GuardFalse => "the guard is false",
            Self::Unsupported => {
                "only the relay engine has read mode, posts and async waits, and a future takes no time limit"
            }
        })
    }
}

impl std::error::Error for Error {}
