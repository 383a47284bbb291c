//! The way out: test the waiters, serve those that delegated, choose an heir, release.

use super::engine::Relay;
use super::round::{Round, Search};
use super::state::{HELD, QUEUED, RESERVED, STALE, UNTESTED, WAKING};
use super::waiter::{Verdict, Wakeup};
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
        if let Some(baton) = self.state.give_up_share(share) {
            self.pass_on(baton, false, host);
        }
    }

    /// Gives up the baton of a region that this thread has vacated, keeping R1.
    #[inline(never)]
    fn pass_on(&self, mut baton: Hold<'_>, changed: bool, host: &impl Host) {
        let mut state = self.state.load();
        loop {
            let mut next = if changed && state & QUEUED != 0 { state | STALE } else { state };
            if state & WAKING != 0 {
                // The heir will do the round. This keeps R3.
                next |= if self.overtaking.spend_grace() { RESERVED } else { 0 };
            } else if next & (STALE | UNTESTED) != 0 {
                return self.serve(baton, next & STALE != 0, host);
            }
            match self.state.release(baton, state, next) {
                Ok(()) => return,
                Err(kept) => (baton, state) = kept,
            }
        }
    }

    /// Does rounds until there is an heir or nobody can go, and gives up the baton.
    #[inline(never)]
    fn serve(&self, mut baton: Hold<'_>, stale: bool, host: &impl Host) {
        let mut search = Search::new(stale);
        // The waiter that was served last may be the region's last user, and free it on waking. So
        // it sleeps on until another has been chosen in its place, or the baton is gone (R4).
        let mut served: Option<Wakeup> = None;
        let heir = loop {
            baton.occupy();
            match self.round(&baton, &mut search, host) {
                Round::Chose(Verdict::Served, chosen) => {
                    if let Some(earlier) = served.take() {
                        earlier.send();
                    }
                    served = Some(host.detached(|| chosen.run_body(&baton)));
                    self.count_exit();
                    baton.occupancy().end_wait(true);
                    search.stale = true;
                }
                Round::Chose(_, heir) => {
                    let has_grace = self.overtaking.grant_grace(heir.0.losses);
                    let reserved = if has_grace || search.invited_overdue() { 0 } else { RESERVED };
                    self.end_search(baton, &search, WAKING | reserved); // R2
                    break Some(heir);
                }
                Round::Quiet => {
                    search.stale = false;
                    match self.end_search(baton, &search, 0) {
                        Some(kept) => baton = kept,
                        None => break None,
                    }
                }
                Round::Again | Round::WriterWaits => {}
            }
        };
        heir.into_iter().chain(served).for_each(Wakeup::send);
        search.tasks.send();
    }

    /// Gives up the baton, but hands it back if there is no `heir` and a waiter has come untested.
    fn end_search<'r>(&self, mut baton: Hold<'r>, search: &Search, heir: u32) -> Option<Hold<'r>> {
        baton.vacate();
        let stale = if search.stale { STALE } else { 0 };
        let mut state = self.state.load();
        while heir != 0 || state & UNTESTED == 0 {
            let next = state & !STALE | heir | stale;
            (baton, state) = self.state.release(baton, state, next).err()?;
        }
        Some(baton)
    }
}
