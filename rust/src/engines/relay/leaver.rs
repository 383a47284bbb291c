//! The way out: test the waiters, serve those that delegated, choose an heir, release.

use std::cell::Cell;

use super::engine::Relay;
use super::fan_out::FanOut;
use super::mailbox::Verdict;
use super::queue::Line;
use super::round::{ROUNDS, Round, Search};
use super::state::{DUE, HELD, POSTED, QUEUED, RESERVED, STALE, UNTESTED, WAKING};
use super::wakeups::{Served, Wakeups};
use crate::call::{Hold, Host, Mode};
use crate::sys;

impl Relay {
    /// Gives up a region that this thread occupies. `changed` says that a writer's body has run.
    #[inline(always)]
    pub(crate) fn leave(&self, hold: Hold<'_>, changed: bool, host: &impl Host) {
        hold.vacate();
        if changed {
            self.count_exit();
        }
        if hold.mode() == Mode::Read {
            self.give_up_share(hold, host);
        } else if self.state.guess(HELD, hold.occupancy()) != HELD {
            self.pass_on(hold, changed, host);
        } else if let Err((baton, _)) = self.state.release(hold, HELD, 0) {
            sys::seldom();
            self.pass_on(baton, changed, host);
        }
    }

    #[inline(never)]
    fn give_up_share(&self, share: Hold<'_>, host: &impl Host) {
        self.busy_history.note_readers_exit();
        if let Some(baton) = self.state.give_up_share(share) {
            self.pass_on(baton, false, host);
        }
    }

    /// Gives up the baton of a region that this thread has vacated, keeping R1.
    #[inline(never)]
    fn pass_on(&self, baton: Hold<'_>, changed: bool, host: &impl Host) {
        if self.state.load() & (POSTED | RESERVED) == POSTED && !self.is_fair() {
            baton.occupy();
            self.run_posts(&baton, sys::now(), &|line| line.has_post_due(false), host);
            baton.vacate();
        }
        let state = self.state.load();
        let is_beside_heir = changed && state & (WAKING | QUEUED) == WAKING | QUEUED;
        if is_beside_heir && self.overtaking.overtakers() < self.followers.get().into() {
            return self.add_follower(baton, host);
        }
        self.release_or_serve(baton, state, changed, host);
    }

    #[inline(never)]
    fn add_follower(&self, baton: Hold<'_>, host: &impl Host) {
        let mut search = Search::new(true, FanOut::BesideHeir);
        baton.occupy();
        self.round(&baton, &mut search, host);
        baton.vacate();
        self.release_or_serve(baton, self.state.load(), true, host);
        search.wakeups.send();
    }

    #[inline]
    fn release_or_serve(
        &self,
        mut baton: Hold<'_>,
        mut state: u32,
        changed: bool,
        host: &impl Host,
    ) {
        loop {
            let mut next = if changed && state & QUEUED != 0 { state | STALE } else { state };
            if state & WAKING != 0 {
                // The heir will do the round. This keeps R3.
                next |= if self.overtaking.spend_grace() { RESERVED } else { 0 };
            } else if next & DUE != 0 {
                // Only an heir finds the line stale already.
                let fans_out = changed && state & STALE != 0 && !self.is_fair();
                let fan_out = if fans_out { FanOut::WithNextHeir } else { FanOut::No };
                return self.serve(baton, Search::new(next & STALE != 0, fan_out), host);
            }
            match self.state.release(baton, state, next) {
                Ok(()) => return,
                Err(kept) => (baton, state) = kept,
            }
        }
    }

    /// Does rounds until there is an heir or nobody can go, and gives up the baton.
    #[inline(never)]
    fn serve(&self, mut baton: Hold<'_>, mut search: Search, host: &impl Host) {
        // The waiter that was served last may be the region's last user, and free it on waking. So
        // it sleeps on until another has been chosen in its place, or the baton is gone (R4).
        let mut served: Option<Served> = None;
        loop {
            baton.occupy();
            match self.round(&baton, &mut search, host) {
                Round::Chose { verdict: Verdict::Served, .. } => {
                    let chosen = search.wakeups.take_chosen().expect("it has just been chosen");
                    served.take().into_iter().for_each(Served::send);
                    served = Some(host.detached(|| chosen.run_body(&baton)));
                    self.count_exit();
                    baton.occupancy().end_wait(true);
                    search.is_stale = true;
                }
                Round::Chose { is_kept, left_over, .. } => {
                    self.overtaking.begin_grace();
                    let reserved = if is_kept { RESERVED } else { 0 };
                    self.end_search(baton, WAKING | reserved | left_over); // R2
                    break;
                }
                Round::Quiet => {
                    search.is_stale = false;
                    let Some(kept) = self.end_search(baton, 0) else { break };
                    baton = kept;
                }
                Round::PostFirst => {
                    // There may be no end to them, unless those who are owed a wake-up come and take over.
                    if search.rounds > ROUNDS {
                        served.take().into_iter().for_each(Served::send);
                        search.wakeups.send();
                    }
                    // In a fair region, the state after each post is some waiter's to see.
                    let is_first = Cell::new(true);
                    let is_next = |line: Line<'_>| {
                        is_first.take() || !self.is_fair() && line.has_post_due(false)
                    };
                    self.run_posts(&baton, sys::now(), &is_next, host);
                    search.is_stale = true;
                }
                Round::Again | Round::WriterWaits => {}
            }
        }
        served.into_iter().for_each(Served::send);
        search.wakeups.send();
    }

    /// Runs the posts that were queued by `until`, oldest first, for as long as each `is_next`.
    #[inline(never)]
    pub(super) fn run_posts(
        &self,
        baton: &Hold<'_>,
        until: u64,
        is_next: &dyn Fn(Line<'_>) -> bool,
        host: &impl Host,
    ) {
        let take_next = |line: Line<'_>| {
            let is_due = line.has_post_before(until) && is_next(line);
            let post = is_due.then(|| line.index.root.pop_post())??;
            if !line.has_post_before(u64::MAX) {
                self.state.clear(POSTED);
            }
            Some(post)
        };
        while let Some(post) = self.queue.with(&mut Wakeups::default(), take_next) {
            post.run(baton, host); // R5
            self.count_exit();
            self.state
                .update(|state| (state & (QUEUED | STALE) == QUEUED).then_some(state | STALE));
        }
    }

    /// Gives up the baton with these `notes` for an heir. If there is none, and a waiter has come
    /// untested, it hands the baton back.
    fn end_search<'r>(&self, mut baton: Hold<'r>, notes: u32) -> Option<Hold<'r>> {
        baton.vacate();
        let mut state = self.state.load();
        while notes != 0 || state & UNTESTED == 0 {
            (baton, state) = self.state.release(baton, state, state & !STALE | notes).err()?;
        }
        Some(baton)
    }
}
