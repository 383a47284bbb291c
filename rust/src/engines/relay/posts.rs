//! Bodies that nobody waits for. One that cannot run at once is queued, and a holder runs it (R9).
//!
//! A leaver runs those that it finds before it tests any waiter. Any that come meanwhile, and all of
//! them in a fair region, go by age among the waiters. So a stream of posts starves nobody, and the leaver
//! can go once it has an heir.

use super::duty::Due;
use super::engine::Relay;
use super::state::POSTED;
use crate::call::{Host, Occupancy, Posted};
use crate::sys;

impl Relay {
    pub(crate) fn post(&self, post: Posted, occupancy: &Occupancy, host: &impl Host) {
        if let Some(baton) = self.try_take(occupancy) {
            baton.occupy();
            post.run(&baton, host);
            return self.leave(baton, true, host);
        }
        self.change_line(occupancy, host, |line| {
            line.index.root.push_post(post, sys::now());
            self.state.set(POSTED);
            ((), Due::Post)
        });
    }
}
