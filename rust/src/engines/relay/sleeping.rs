//! A thread that waits for one region sleeps on its own node.

use super::duty::Due;
use super::mailbox::Verdict;
use super::place::Place;
use crate::call::{Call, Host, Native, Runtime};
use crate::wait::{Deadline, Poller, Polling};

impl Place<'_> {
    /// Sleeps until the call has news, or has to stop. The region may be gone by then (R4).
    pub(crate) fn sleep(&mut self, call: &mut Call<'_, '_, impl Host>) {
        // Any other waiter needs a CPU to enter, and each one that yields would delay the heir.
        let polls =
            (call.request.delegates() || self.is_fair) && call.host.runtime() == Runtime::NATIVE;
        if self.ticket.is_none() {
            return;
        }
        // While it is detached, it is a native thread.
        let mut native = call.with_host(&Native);
        call.host.detached(|| {
            self.is_delivered = polls && self.poll_for_verdict(&native);
            while !self.is_delivered && self.sleep_once(&native) {
                self.look(&native);
            }
            let may_be_heir = self.verdict().is_none_or(|verdict| verdict == Verdict::Heir);
            if may_be_heir && !call.host.will_resume() {
                self.leave(&mut native, true);
                if self.woken.take_if(|&mut verdict| verdict == Verdict::Heir).is_some() {
                    self.relay.change_line(call.occupancy, &Native, |_| ((), Due::Resignation));
                }
            }
        });
        call.seniority = native.seniority;
    }

    fn poll_for_verdict(&self, call: &Call<'_, '_, Native>) -> bool {
        let is_woken = || self.ticket.as_ref().is_some_and(|ticket| ticket.semaphore.is_raised());
        // The poller is told nothing of the region but its address.
        let mut poller = Poller::new(self.relay.address(), Polling::InLine, None);
        poller.until(call.deadline, || 0, |_| is_woken().then_some(())).is_some()
    }

    /// Says whether it is to look at the queue, and then sleep on.
    fn sleep_once(&mut self, call: &Call<'_, '_, Native>) -> bool {
        let Some(ticket) = &self.ticket else { return false };
        // If it turns out to have a verdict already, it has only the wake-up to wait for.
        let next_look = std::mem::replace(&mut self.next_look, Deadline::NEVER);
        let nap = Call { deadline: call.deadline.min(next_look), ..*call };
        self.is_delivered = nap.sleep_on(&ticket.semaphore, false, || ticket.is_nudged());
        if self.is_delivered || call.own_reason_to_stop().is_some() {
            self.next_look = next_look;
            return false;
        }
        ticket.end_nudge();
        true
    }
}
