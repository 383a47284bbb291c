//! Timeouts and deadlines on the monotonic clock. Both saturate to "never".

use std::time::{Duration, Instant};

use crate::sys;
#[cfg(loom)]
use crate::sys::model::has_come;

#[cfg(not(loom))]
fn has_come(time: u64) -> bool {
    sys::now() >= time
}

/// How long a call may wait. It becomes a [`Deadline`] only once the call has to wait, so that an
/// uncontended entry does not read the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timeout(u64);

impl Timeout {
    /// No limit.
    pub const NEVER: Self = Self(u64::MAX);

    /// A try.
    pub const ZERO: Self = Self(0);

    /// A timeout in nanoseconds. `u64::MAX` is [`Self::NEVER`].
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// When it ends, if it starts now.
    pub fn start(self) -> Deadline {
        match self {
            Self::NEVER => Deadline::NEVER,
            Self(nanos) => Deadline(sys::now().saturating_add(nanos)),
        }
    }
}

impl From<Duration> for Timeout {
    #[inline]
    fn from(duration: Duration) -> Self {
        Self(duration.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

/// A time on the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(u64);

impl Deadline {
    /// A time that never comes.
    pub const NEVER: Self = Self(u64::MAX);

    /// The present.
    pub fn now() -> Self {
        Self(sys::now())
    }

    /// A reading of the clock, in nanoseconds. `u64::MAX` is [`Self::NEVER`].
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// The reverse of [`from_nanos`](Self::from_nanos).
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time that is left, unless it never comes.
    pub fn remaining(self) -> Option<Duration> {
        self.for_sleep().map(|end| Duration::from_nanos(end.saturating_sub(sys::now())))
    }

    /// The time to end a sleep at, as [`sys`] takes it.
    pub(crate) fn for_sleep(self) -> Option<u64> {
        (self != Self::NEVER).then_some(self.0)
    }

    pub(crate) fn has_passed(self) -> bool {
        self != Self::NEVER && has_come(self.0)
    }
}

impl From<Instant> for Deadline {
    /// The clocks are read in the order that can only make it late.
    fn from(instant: Instant) -> Self {
        Timeout::from(instant.saturating_duration_since(Instant::now())).start()
    }
}
