//! The options of a call.

use super::error::Error;
use super::host::Runtime;
use super::mode::Mode;
use super::token::RawToken;
use crate::wait::{Deadline, Timeout};

/// Names tasks that stall or run together, such as those of one event loop. Each of them can be
/// relied on by the others to be polled or dropped once it has been woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Executor(pub usize);

impl Executor {
    /// Nobody can rely on this task.
    pub const UNKNOWN: Self = Self(0);
    /// The tasks whose callers have promised it. Other executors are named by an address.
    pub const PROMISED: Self = Self(1);
    /// The Rust futures that have promised nothing. A watchdog notices if one of them does not come.
    pub const FUTURES: Self = Self(3);

    /// The threads of `runtime` that wait on several regions. A thread that is woken always comes.
    pub(crate) fn of_threads(runtime: Runtime) -> Self {
        Self(runtime.0 | 2)
    }
}

/// How many regions a call is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Span {
    /// This one.
    One,
    /// This one together with others.
    All,
    /// This one or another.
    Any,
}

/// Who waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Driver {
    /// A thread, which sleeps meanwhile.
    Thread,
    /// A task that any thread may poll next.
    Task,
    /// A task that stays on its thread, as those of a runtime do.
    PinnedTask,
}

/// Every option of a call.
#[derive(Clone, Copy)]
pub struct RawOptions<'a> {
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
    /// A choice takes the first of its arms whose guard is true, and does not take turns among them.
    pub ordered: bool,
    /// It is meant to wait for its guard from inside another region, so check mode says nothing of that.
    pub nested: bool,
    /// It may enter a shared region that a process died in.
    pub repairs: bool,
    /// If it is a task's, who may rely on it.
    pub executor: Executor,
    /// Dumps show it.
    pub span: Span,
    /// Its driver sets this.
    pub driver: Driver,
}

impl RawOptions<'_> {
    /// A plain wait with this timeout.
    #[inline]
    pub const fn within(timeout: Timeout) -> Self {
        Self {
            timeout,
            deadline: Deadline::NEVER,
            token: None,
            mode: Mode::Write,
            only_if: false,
            ordered: false,
            nested: false,
            repairs: false,
            executor: Executor::UNKNOWN,
            span: Span::One,
            driver: Driver::Thread,
        }
    }

    /// Whether the options matter only to a call that has to wait.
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

    /// The same options, with the [`end`](Self::end) of a wait that starts now as their only time limit.
    pub(crate) fn starting_now(self) -> Self {
        Self { timeout: Timeout::NEVER, deadline: self.end(), ..self }
    }

    /// The same options for a call that nothing may stop.
    pub(crate) fn without_limits(self) -> Self {
        Self { deadline: Deadline::NEVER, token: None, only_if: false, ..self }
    }

    /// Why a call must stop waiting, if its token is cancelled or it is past `deadline`.
    pub(crate) fn reason_to_stop(&self, deadline: Deadline) -> Option<Error> {
        // A token's own deadline counts as a cancellation, so the token is asked after the clock.
        let late = deadline.has_passed();
        self.check_token().err().or(late.then_some(Error::Timeout))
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
