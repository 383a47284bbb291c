//! How a call ends.

use super::error::Error;

/// How a call ended, when the region itself had no objection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    /// The caller holds the region, and its guard is true.
    Inside,
    /// The caller's delegated body has run. The region may have been freed since.
    Served,
    /// The guard failed, or the host ended the call. The request or the host knows why.
    Failed,
    /// The caller's body has run, or would have stepped out, and left the invariant false.
    Broken,
}

/// How a call ends that does not get in. One that does gets a [`Hold`](super::Hold) instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ended {
    /// As [`Outcome::Served`].
    Served,
    /// As [`Outcome::Failed`].
    Failed,
    /// As [`Outcome::Broken`].
    Broken,
    /// The region refused it.
    Error(Error),
}

impl Ended {
    /// What its caller is told.
    #[inline]
    pub(crate) fn result(self) -> Result<Outcome, Error> {
        match self {
            Self::Served => Ok(Outcome::Served),
            Self::Failed => Ok(Outcome::Failed),
            Self::Broken => Ok(Outcome::Broken),
            Self::Error(error) => Err(error),
        }
    }
}

impl From<Error> for Ended {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
