//! The options of a call.

use super::error::Error;
use super::mode::Mode;
use super::token::RawToken;
use crate::wait::{Deadline, Timeout};

/// Every option of a call.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    /// It ends after this long,
    pub timeout: Timeout,
    /// or at this time,
    pub deadline: Deadline,
    /// or when this is cancelled.
    pub token: Option<&'a RawToken>,
    /// Whether it enters alone.
    pub mode: Mode,
    /// It waits for the region only, and fails if its guard is false then.
    pub only_if: bool,
    /// It may enter a shared region that a process died in.
    pub repairs: bool,
}

impl Terms<'_> {
    /// A plain wait with this timeout.
    #[inline]
    pub const fn within(timeout: Timeout) -> Self {
        Self {
            timeout,
            deadline: Deadline::NEVER,
            token: None,
            mode: Mode::Write,
            only_if: false,
            repairs: false,
        }
    }

    /// Whether the terms matter only to a call that has to wait.
    #[inline]
    pub(crate) fn are_plain(&self) -> bool {
        self.token.is_none() && !self.only_if
    }

    /// When a wait that starts now is over.
    pub fn end(&self) -> Deadline {
        self.timeout
            .start()
            .min(self.deadline)
            .min(self.token.map_or(Deadline::NEVER, RawToken::deadline))
    }

    /// The error of a wait whose [`end`](Self::end) has come.
    pub fn expiry(&self) -> Error {
        self.check_token().err().unwrap_or(Error::Timeout)
    }

    /// Keeps the token from being retired during `wait`.
    pub(crate) fn using_token<R>(&self, wait: impl FnOnce() -> R) -> R {
        match self.token {
            Some(token) => token.in_use_during(wait),
            None => wait(),
        }
    }

    pub(crate) fn check_token(&self) -> Result<(), Error> {
        if self.token.is_some_and(RawToken::is_cancelled) { Err(Error::Cancelled) } else { Ok(()) }
    }
}
