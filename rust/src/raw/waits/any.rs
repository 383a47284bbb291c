//! A choice: the wait for whichever of several regions has a true guard.
//!
//! Each arm stands in its region's line, so leavers test its guard and keys stay indexed.
//!
//! - C1 (one body): a choice holds one region at a time, and stops at the first true guard.
//! - C2 (out of line first): it takes a region only once every other arm is out of its line, and no leaver
//!   is in that arm's guard. So a guard may enter the chosen region, no failure of a guard goes unheard,
//!   and whatever the other arms were woken for is passed on.
//! - C3 (no arm is starved): see `arm_order.rs`.

use std::task::{Poll, ready};

use super::arm_order::{Rotation, WaitForBusyArm};
use super::one::{Context, One};
use crate::call::{Ended, Error, Host, RawOptions};
use crate::wait::Deadline;
use crate::watch::SeveralWatched;

/// The arm that a choice has ended on, and whether it is inside there.
pub(super) type Ending = (usize, Result<(), Ended>);

#[derive(Clone, Copy)]
enum Stage {
    /// It waits for the region of its first arm, and not for that arm's guard (C3).
    ForBusyArm(WaitForBusyArm),
    /// It has yet to look at its arms.
    Looking,
    InEveryLine,
    /// This arm has news, and the others are leaving their lines.
    Chosen(usize),
}

pub(crate) struct Any {
    order: Rotation,
    stage: Stage,
    has_dropped_out: Vec<bool>,
    /// What the call says once every arm has dropped out.
    last_word: Error,
    watched: Option<SeveralWatched>,
}

impl Any {
    pub(crate) fn new(
        arms: &mut [One<'_>],
        order: Rotation,
        watched: Option<SeveralWatched>,
    ) -> Self {
        let first = &mut arms[order.first];
        let busy = order.has_several().then(|| WaitForBusyArm::begin(first.region)).flatten();
        // Earlier calls have lost on its behalf.
        first.seniority.losses = busy.is_some_and(WaitForBusyArm::is_repeated).into();
        let stage = busy.map_or(Stage::Looking, Stage::ForBusyArm);
        let has_dropped_out = vec![false; arms.len()];
        Self { order, stage, has_dropped_out, last_word: Error::Closed, watched }
    }

    pub(super) fn next_look(&self) -> Deadline {
        if let Stage::ForBusyArm(wait) = self.stage { wait.deadline() } else { Deadline::NEVER }
    }

    /// For a wait that begins in every line.
    pub(super) fn skip_first_look(&mut self) {
        self.stage = Stage::InEveryLine;
    }

    pub(super) fn poll(
        &mut self,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
    ) -> Poll<Ending> {
        loop {
            let ending = match self.stage {
                Stage::ForBusyArm(wait) => ready!(self.wait_for_busy_arm(wait, arms, cx)),
                Stage::Looking => self
                    .with_each(|index| arms[index].try_now(cx))
                    .or_else(|| self.line_up(arms, cx, None)),
                Stage::InEveryLine => {
                    self.stage = Stage::Chosen(ready!(self.find_news(arms, cx)));
                    None
                }
                Stage::Chosen(index) => ready!(self.try_chosen(index, arms, cx)),
            };
            if let Some(ending) = ending {
                return Poll::Ready(ending);
            }
            if self.open_arms().next().is_none() {
                return Poll::Ready((self.order.first, Err(self.last_word.into())));
            }
            if matches!(self.stage, Stage::InEveryLine) && !self.may_wait(cx) {
                return Poll::Pending;
            }
        }
    }

    fn open_arms(&self) -> impl Iterator<Item = usize> {
        self.order.arms().filter(|&index| !self.has_dropped_out[index])
    }

    /// Takes a `step` with each open arm, until one gives the call's ending.
    fn with_each(
        &mut self,
        mut step: impl FnMut(usize) -> Poll<Result<(), Ended>>,
    ) -> Option<Ending> {
        self.order.arms().find_map(|index| {
            (!self.has_dropped_out[index]).then(|| self.note(index, step(index)))?
        })
    }

    fn may_wait(&self, cx: &Context<'_, impl Host>) -> bool {
        cx.reason_to_stop().is_none() && !cx.until.has_passed()
    }

    /// Gives the call's ending if an arm has given one, and notes an arm that has dropped out.
    fn note(&mut self, index: usize, poll: Poll<Result<(), Ended>>) -> Option<Ending> {
        match poll {
            Poll::Pending => return None,
            Poll::Ready(Err(Ended::Error(Error::Closed))) => {}
            Poll::Ready(Err(Ended::Error(error @ Error::GuardFalse))) => self.last_word = error,
            Poll::Ready(result) => return Some((index, result)), // C1
        }
        self.has_dropped_out[index] = true;
        None
    }

    fn wait_for_busy_arm(
        &mut self,
        wait: WaitForBusyArm,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
    ) -> Poll<Option<Ending>> {
        let (index, only_if) =
            (self.order.first, cx.with_options(RawOptions { only_if: true, ..cx.options }));
        let arm = &mut arms[index];
        let poll = arm.poll(&only_if);
        if poll.is_pending() && !wait.deadline().has_passed() && cx.reason_to_stop().is_none() {
            return Poll::Pending;
        }
        wait.end(arm.region, poll.is_ready());
        self.stage = Stage::Looking;
        if let Poll::Ready(result @ (Ok(()) | Err(Ended::Failed))) = poll {
            return Poll::Ready(Some((index, result)));
        }
        arm.leave_line(&only_if);
        arm.seniority.losses = 0;
        Poll::Ready(None)
    }

    /// Puts every open arm in its line, other than one that is `in_line` already.
    fn line_up(
        &mut self,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
        in_line: Option<usize>,
    ) -> Option<Ending> {
        self.stage = Stage::InEveryLine;
        if !self.may_wait(cx) {
            return None;
        }
        self.watched.iter().for_each(|watched| watched.waits_for_guard(arms[0].region));
        self.with_each(|index| {
            if Some(index) != in_line {
                arms[index].line_up(cx)?;
            }
            Poll::Pending
        })
    }

    fn find_news(&self, arms: &mut [One<'_>], cx: &Context<'_, impl Host>) -> Poll<usize> {
        let find = |arms: &mut [One<'_>]| {
            let kept =
                self.open_arms().find(|&it| arms[it].place.is_kept() && arms[it].has_news(cx));
            kept.or_else(|| self.open_arms().find(|&index| arms[index].has_news(cx)))
        };
        let found = find(arms).or_else(|| {
            self.open_arms().for_each(|index| arms[index].look(cx));
            find(arms)
        });
        found.map_or(Poll::Pending, Poll::Ready)
    }

    fn try_chosen(
        &mut self,
        chosen: usize,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
    ) -> Poll<Option<Ending>> {
        let mut are_out = true;
        for index in self.open_arms().filter(|&index| index != chosen) {
            match arms[index].withdraw(cx) {
                Poll::Ready(Err(ended)) => return Poll::Ready(Some((index, Err(ended)))),
                withdrawn => are_out &= withdrawn.is_ready(), // C2
            }
        }
        if !are_out {
            arms[chosen].look(cx);
            return Poll::Pending;
        }
        let poll = arms[chosen].poll(cx);
        if let Some(ending) = self.note(chosen, poll) {
            return Poll::Ready(Some(ending));
        }
        if poll.is_ready() {
            _ = arms[chosen].withdraw(cx);
        }
        // An arm that is often woken in vain must not hide the news of the others.
        self.order = self.order.after(chosen);
        Poll::Ready(self.line_up(arms, cx, Some(chosen)))
    }
}
