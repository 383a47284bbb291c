//! The wait from inside. It has stepped out, and comes back holding the region however it ends.

use std::task::{Poll, ready};

use super::one::{Context, One};
use crate::call::{Ended, Erased, Error, Host};
use crate::watch::Observed;

#[derive(Default)]
pub(crate) struct Inside<'r> {
    /// Once it has failed: why, and the request that it has stopped waiting for.
    failure: Option<(Ended, Erased<'r>)>,
}

impl<'r> Inside<'r> {
    pub(super) fn is_coming_back(&self) -> bool {
        self.failure.is_some()
    }

    /// From now on it waits for the region only, and nothing stops it.
    pub(super) fn come_back(&mut self, one: &mut One<'r>, cx: &Context<'_, impl Host>, why: Ended) {
        if !self.is_coming_back() {
            one.leave_line(cx);
            one.returning = true;
            self.failure = Some((why, std::mem::replace(&mut one.request, Erased::UNGUARDED)));
        }
    }

    pub(super) fn poll(
        &mut self,
        one: &mut One<'r>,
        cx: &Context<'_, impl Host>,
    ) -> Poll<Result<(), Ended>> {
        let (why, request) = match self.failure {
            Some(failure) => failure,
            None => match ready!(one.poll(cx)) {
                Ok(()) => return Poll::Ready(Ok(())),
                Err(ended) => {
                    self.come_back(one, cx, ended);
                    return self.poll(one, cx);
                }
            },
        };
        let unlimited = cx.with_options(cx.options.without_limits());
        ready!(one.poll(&unlimited)).expect("nothing stops a call that is returning");
        (one.request, one.returning) = (request, false);
        Poll::Ready(match why {
            _ if one.region.is_damaged() => Err(Error::OwnerDied.into()),
            // A timeout has to mean that the guard is still false.
            Ended::Error(Error::Timeout) => one.at_place(cx, |_, call, hold| {
                let passes = call.test(hold.as_ref().expect("it has just come back"))?;
                passes.then_some(()).ok_or(why)
            }),
            _ => Err(why),
        })
    }
}
