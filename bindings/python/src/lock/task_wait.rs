//! A task's wait: its limits, and what becomes of it when it is dropped or the process forks.

use std::task::{Poll, Waker};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use whenlock::raw::{Executor, Terms, Timeout};
use whenlock::{CancelToken, Error};

use super::attempt::{Attempt, Target};
use super::{Purpose, TaskHold, fork, host};
use crate::cpython::{Fallible, Object};

pub(crate) enum Polled<'py> {
    Inside(Object<'py>),
    Pending,
    TimedOut,
}

/// One task's attempt to enter.
pub(crate) struct TaskWait {
    /// `None` once it has been abandoned.
    attempt: Option<Attempt>,
    /// `None` once it has entered.
    purpose: Option<Purpose>,
    /// They lack the token, which they would have to borrow. Their deadline is when the wait ends.
    terms: Terms<'static>,
    token: Option<CancelToken>,
    generation: usize,
}

impl TaskWait {
    /// `token` takes the place of any that `terms` has.
    pub(crate) fn new(
        py: Python<'_>,
        target: Target<'_>,
        purpose: Purpose,
        terms: Terms<'_>,
        token: Option<&CancelToken>,
        executor: Executor,
    ) -> Fallible<Self> {
        let Terms { timeout, deadline, mode, only_if, nested, .. } = terms;
        let terms = Terms { deadline, mode, only_if, nested, ..Terms::within(timeout) };
        let (terms, token) = match purpose {
            Purpose::Enter(_) => (terms, token),
            Purpose::Resume(hold) => (Terms { mode: hold.mode, ..terms }, token),
            Purpose::Return(TaskHold { mode, .. }) => {
                (Terms { mode, ..Terms::within(Timeout::NEVER) }, None)
            }
        };
        let end = with_token(terms, token).end();
        Ok(Self {
            attempt: Some(Attempt::new(py, target, &purpose)?),
            purpose: Some(purpose),
            terms: Terms { executor, deadline: end, ..terms },
            token: token.cloned(),
            generation: fork::generation(),
        })
    }

    /// Enters if it can, and otherwise has `waker` woken when that is worth trying again.
    /// `unprompted` says that it is polled because its [`patience`](Self::patience) ran out.
    pub(crate) fn poll<'py>(
        &mut self,
        py: Python<'py>,
        waker: &Waker,
        unprompted: bool,
    ) -> Fallible<Polled<'py>> {
        let terms = with_token(self.terms, self.token.as_ref());
        let Some(attempt) = self.attempt.as_mut().filter(|_| self.generation == fork::generation())
        else {
            let why = "a task cannot go on waiting in the child of a fork, or after it gave up";
            return Err(PyRuntimeError::new_err(why).into());
        };
        if unprompted {
            attempt.look_again();
        }
        // SAFETY: the terms never change, and `drop` abandons a pending attempt.
        let ending = match unsafe { attempt.poll(py, terms, waker) } {
            Poll::Ready(ending) => ending,
            Poll::Pending if !terms.deadline.remaining().is_some_and(|left| left.is_zero()) => {
                return host::check_interruption().map(|()| Polled::Pending);
            }
            Poll::Pending if terms.expiry() == Error::Timeout => return Ok(Polled::TimedOut),
            Poll::Pending => Err(terms.expiry()),
        };
        let purpose = self.purpose.take().expect("it is polled only until it is ready");
        // SAFETY: it is that poll's ending, or an error.
        unsafe { attempt.admit(py, purpose, terms.mode, ending) }.map(Polled::Inside)
    }

    /// Whether it is on its way back from a wait that failed, and has not arrived.
    pub(crate) fn is_returning(&self) -> bool {
        matches!(self.purpose, Some(Purpose::Return(_)))
    }

    pub(crate) fn can_go_on(&self) -> bool {
        self.attempt.is_some() && self.generation == fork::generation()
    }

    /// How long until it should be polled without being woken.
    pub(crate) fn patience(&self) -> Option<Duration> {
        self.terms.deadline.min(self.attempt.as_ref()?.patience().start()).remaining()
    }

    /// Gives up, if it is still waiting.
    pub(crate) fn abandon(&mut self, py: Python<'_>) {
        let Some(mut attempt) = self.attempt.take() else { return };
        if self.generation != fork::generation() {
            // It points into lists that are gone.
            return std::mem::forget(attempt);
        }
        // SAFETY: these are the terms that it was polled with.
        unsafe { attempt.abandon(py, with_token(self.terms, self.token.as_ref())) };
    }

    /// The queue shares the requests, but the collector may count them as ours: a coroutine abandons
    /// its wait when it is finalized, which is before anything is cleared.
    pub(crate) fn visit(&self, visit: &mut impl FnMut(Option<&Py<PyAny>>)) {
        self.attempt.iter().for_each(|attempt| attempt.visit(visit));
        visit(self.purpose.as_ref().and_then(Purpose::reference));
    }
}

fn with_token<'a>(terms: Terms<'static>, token: Option<&'a CancelToken>) -> Terms<'a> {
    Terms { token: token.map(CancelToken::raw), ..terms }
}

impl Drop for TaskWait {
    fn drop(&mut self) {
        // SAFETY: it lives in a Python object, which an attached thread drops.
        self.abandon(unsafe { Python::assume_attached() });
    }
}
