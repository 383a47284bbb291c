//! A choice: the wait for whichever of several regions has a true guard.
//!
//! Each arm stands in its region's line, so leavers test its guard and keys stay indexed.
//!
//! - C1 (one body): a choice holds one region at a time, and stops at the first true guard.
//! - C2 (out of line first): it takes a region only once every other arm is out of its line, and no leaver
//!   is in that arm's guard. So a guard may enter the chosen region, no failure of a guard goes unheard,
//!   and whatever the other arms were woken for is passed on.
//! - C3 (no arm is starved): see `arm_order.rs`.
//! - C4 (order): an ordered choice gives an entry up again unless `priority.rs` allows it. If that happens twice,
//!   it claims that region while it tests the earlier arms, so that bodies there cannot keep it out for good.

use std::task::{Poll, ready};

use super::arm_order::{Rotation, WaitForBusyArm};
use super::one::{Context, One};
use super::priority::Priority;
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
    priority: Option<Priority>,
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
        let busy = order.takes_turns().then(|| WaitForBusyArm::begin(first.region)).flatten();
        // Earlier calls have lost on its behalf.
        first.seniority.losses = busy.is_some_and(WaitForBusyArm::is_repeated).into();
        let stage = busy.map_or(Stage::Looking, Stage::ForBusyArm);
        let has_dropped_out = vec![false; arms.len()];
        let priority = order.is_fixed.then(|| Priority::new(arms.len()));
        Self { order, stage, has_dropped_out, priority, last_word: Error::Closed, watched }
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
                Stage::Looking => {
                    self.look_before(arms.len(), arms, cx).or_else(|| self.line_up(arms, cx, None))
                }
                Stage::InEveryLine => {
                    self.stage = Stage::Chosen(ready!(self.find_news(arms, cx)));
                    None
                }
                Stage::Chosen(index) => ready!(self.try_chosen(index, arms, cx)),
            };
            match ending {
                Some((index, Ok(()))) if self.puts_off(index, arms, cx) => {}
                Some(ending) => return Poll::Ready(ending),
                None => {}
            }
            if self.has_dropped_out.iter().all(|&it| it) {
                return Poll::Ready((self.order.first, Err(self.last_word.into())));
            }
            if matches!(self.stage, Stage::InEveryLine) && !self.may_wait(cx) {
                return Poll::Pending;
            }
        }
    }

    /// The arms that it waits for just now.
    fn open_arms(&self) -> impl Iterator<Item = usize> {
        self.order.arms().filter(|&index| self.is_open(index))
    }

    fn is_open(&self, index: usize) -> bool {
        !self.has_dropped_out[index] && self.doubted().is_none_or(|last| index <= last)
    }

    fn doubted(&self) -> Option<usize> {
        self.priority.as_ref()?.doubted
    }

    /// Takes a `step` with an arm, and gives the call's ending if that has one. An ordered choice has to hear
    /// of a false guard, so for the sake of that it may make the step `without_waiting`.
    fn step<'r, H: Host>(
        &mut self,
        (index, arm): (usize, &mut One<'r>),
        cx: &Context<'_, H>,
        without_waiting: bool,
        step: impl FnOnce(&mut One<'r>, &Context<'_, H>) -> Poll<Result<(), Ended>>,
    ) -> Poll<Option<Ending>> {
        let drops_out = cx.options.only_if || arm.request.only_if;
        let only_if = drops_out || without_waiting && self.priority.is_some();
        if without_waiting && self.priority.is_some() && arm.region.engine_ref().has_posts() {
            // Its age would let it in ahead of a post that may make the guard true.
            arm.seniority.since = None;
        }
        let exits = arm.region.engine_ref().exits();
        let error = match ready!(step(arm, &cx.with_options(RawOptions { only_if, ..cx.options })))
        {
            Err(Ended::Error(error @ (Error::Closed | Error::GuardFalse))) => error,
            result => return Poll::Ready(Some((index, result))), // C1
        };
        let false_at = (error == Error::GuardFalse).then_some(exits);
        self.priority.iter_mut().for_each(|priority| priority.note_test(index, false_at));
        self.has_dropped_out[index] = error == Error::Closed || drops_out;
        if error == Error::GuardFalse && drops_out {
            self.last_word = error;
        }
        Poll::Ready(None)
    }

    /// Tries each open arm before `end` that takes no waiting.
    fn look_before(
        &mut self,
        end: usize,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
    ) -> Option<Ending> {
        self.order.arms().filter(|&index| index < end).find_map(|index| {
            let arm = self.is_open(index).then(|| (index, &mut arms[index]))?;
            ending_of(self.step(arm, cx, true, One::try_now))
        })
    }

    /// Gives up the entry to an arm, and says so, if an earlier arm may be true (C4).
    fn puts_off(
        &mut self,
        index: usize,
        arms: &mut [One<'_>],
        cx: &Context<'_, impl Host>,
    ) -> bool {
        let Some(priority) = &mut self.priority else { return false };
        let Some(doubted) = priority.doubt(index, arms) else { return false };
        let claims = priority.has_lost;
        arms.iter_mut().for_each(|arm| arm.leave_line(cx));
        if claims {
            _ = arms[index].at_place(cx, |place, call, hold| place.claim(call, false, hold));
        }
        arms[index].let_go(cx);
        self.has_dropped_out[doubted] = false;
        self.stage = if self.may_wait(cx) || !claims { Stage::Looking } else { Stage::InEveryLine };
        true
    }

    fn may_wait(&self, cx: &Context<'_, impl Host>) -> bool {
        cx.reason_to_stop().is_none() && !cx.until.has_passed()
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
        let doubted = self.doubted();
        self.order.arms().filter(|&index| Some(index) != in_line).find_map(|index| {
            let arm = self.is_open(index).then(|| (index, &mut arms[index]))?;
            let line_up = |arm: &mut One<'_>, cx: &Context<'_, _>| {
                arm.line_up(cx).map_or_else(|it| Poll::Ready(Err(it)), |()| Poll::Pending)
            };
            ending_of(self.step(arm, cx, doubted == Some(index), line_up))
        })
    }

    fn find_news(&self, arms: &mut [One<'_>], cx: &Context<'_, impl Host>) -> Poll<usize> {
        let find = |arms: &mut [One<'_>]| {
            let kept =
                self.open_arms().find(|&it| arms[it].place.is_kept() && arms[it].has_news(cx));
            kept.or_else(|| self.open_arms().find(|&index| arms[index].has_news(cx)))
        };
        let found = find(arms).or_else(|| {
            arms.iter_mut().for_each(|arm| arm.look(cx));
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
        if self.priority.is_some()
            && !arms[chosen].place.has_failed()
            && let Some(ending) = self.look_before(chosen, arms, cx)
        {
            return Poll::Ready(Some(ending));
        }
        let is_doubted = self.doubted() == Some(chosen);
        let in_line = match self.step((chosen, &mut arms[chosen]), cx, is_doubted, One::poll) {
            Poll::Ready(Some(ending)) => return Poll::Ready(Some(ending)),
            Poll::Ready(None) => {
                _ = arms[chosen].withdraw(cx);
                None
            }
            Poll::Pending => Some(chosen),
        };
        if is_doubted && in_line.is_none() {
            self.stage = Stage::Looking;
            return Poll::Ready(None);
        }
        // An arm that is often woken in vain must not hide the news of the others.
        self.order = self.order.after(chosen);
        Poll::Ready(self.line_up(arms, cx, in_line))
    }
}

fn ending_of(poll: Poll<Option<Ending>>) -> Option<Ending> {
    if let Poll::Ready(ending) = poll { ending } else { None }
}
