//! The default engine: the leaver tests the waiters' guards, and wakes only one that can go.
//!
//! The thread it wakes is the *heir*. The heir is not handed the region: it competes for it with
//! the running threads and tests its guard again, because a region that waits for a sleeping thread
//! builds a convoy. While an heir is on its way, leavers test nobody. The heir takes over that duty.
//! A waiter that cannot be relied on for it, such as a task, is only *invited* to try. Tasks of one
//! executor can rely on each other, so one of them is given the executor's *turn*, and the rest sleep on.
//!
//! | in `state` | meaning | set by | cleared by |
//! |---|---|---|---|
//! | `HELD` | a writer or some readers are inside | the first in | the last out |
//! | `QUEUED` | the queue may hold a waiter that no turn is out for | a waiter, or a task that ends a turn, under the queue's lock | a round, under that lock |
//! | `WAKING` | there is an heir | the leaver that chose it | the heir |
//! | `RESERVED` | only the heir may enter | a leaver, once the heir's grace is spent | the heir |
//! | `UNTESTED` | a waiter came without testing its guard, or a turn ended | that waiter or task, under the lock | a round, under the lock |
//! | `STALE` | any waiter's guard may be true | a leaver that leaves the round to the heir | a round that finds none |
//! | `WRITER_WAITS` | no more readers may join those inside | a writer whose guard is true | the last reader, or a round |
//! | `TASK_FIRST` | entrants wait a moment for an overdue task | the round that invited it, or a task that needs other regions too | whoever enters next |
//! | the rest | how many readers are inside | | |
//!
//! - R1 (no idle delay): if neither `HELD` nor `WAKING` is set, every waiter's guard is false, or
//!   its executor's turn is out.
//! - R2 (one wake in flight): there is one heir if `WAKING` is set, and none otherwise.
//! - R3 (bounded overtaking): an heir is overtaken at most its grace, which shrinks with each loss.
//! - R4 (free after exit): giving up the region is a leaver's last access to it, and a served
//!   waiter makes no access at all.
//! - R5 (deadlines): no guard, body or waker runs under the queue's lock.
//! - R6 (one round at a time): only the sole holder, or an heir that holds a share, does a round.
//! - R7 (turns): an executor has one turn out at most. The task that ends it sees to it that a round
//!   tests every waiter.
//!
//! | file | has |
//! |---|---|
//! | `state` | the word above, and the steps that take and give up the region |
//! | `engine` | the engine's fields, and the uncontended way in |
//! | `entering`, `thread`, `task` | the way in for a call that has to wait: what threads and tasks share, and what each has for itself |
//! | `leaver`, `round`, `reading` | the way out, the search for a waiter that can go, and both for readers |
//! | `waiter`, `queue`, `index` | a waiter's node, and the line that it stands in |
//! | `several` | what a call on several regions needs: to listen for the next body, and to claim the region |
//! | `overtaking` | the counts that bound how often a waiter is passed over |

mod engine;
mod entering;
mod index;
mod leaver;
mod overtaking;
mod queue;
mod reading;
mod round;
mod several;
mod state;
mod task;
mod thread;
mod waiter;

pub(crate) use engine::Relay;
pub(crate) use overtaking::Urgency;
pub(crate) use task::TaskWait;
