//! The default engine: the leaver tests the waiters' guards, and wakes only one that can go.
//!
//! The thread it wakes is the *heir*. The heir is not handed the region: it competes for it with
//! the running threads and tests its guard again, because a region that waits for a sleeping thread
//! builds a convoy. While an heir is on its way, leavers test nobody. The heir takes over that duty.
//!
//! A waiter that cannot be relied on for that, such as a task, is only *invited* to try. Tasks of one
//! executor can rely on each other, so one of them is given a *turn*, and the rest sleep on. Once a
//! waiter has lost, the region is kept for it, as `overtaking.rs` explains.
//!
//! | in `state` | meaning | set by | cleared by |
//! |---|---|---|---|
//! | `HELD` | a writer or some readers are inside | the first in | the last out |
//! | `QUEUED` | a waiter may be asleep in the queue | that waiter, under the queue's lock | a round, under that lock |
//! | `WAKING` | there is an heir | the leaver that chose it | the heir |
//! | `RESERVED` | only the heir may enter | a leaver, if the heir has lost | the heir |
//! | `UNTESTED` | a waiter came without testing its guard, or a turn or a claim ended | whoever made that change, under the lock | a round, under the lock |
//! | `STALE` | any waiter's guard may be true | a leaver that leaves the round to the heir | a round that finds none |
//! | `WRITER_WAITS` | no more readers may join those inside | a writer whose guard is true | the last reader, or a round |
//! | `CLAIMED` | the queue may have a claim | whoever files one, under the lock | whoever ends the last, under the lock |
//! | `TURN_OUT` | the queue may have a turn | likewise | likewise |
//! | `POSTED` | the queue has a post | likewise | likewise |
//! | the rest | how many readers are inside | | |
//!
//! - R1 (no idle delay): if neither `HELD` nor `WAKING` is set, every waiter's guard is false, or a
//!   turn of its executor or an older claim holds it back.
//! - R2 (one wake in flight): there is one heir if `WAKING` is set, and none otherwise.
//! - R3 (bounded overtaking): once a waiter that has lost is woken, no newcomer enters before it, unless
//!   its claim lapses or `Entrant::yields_to` lets that one pass.
//! - R4 (free after exit): giving up the region is a leaver's last access to it, and a served
//!   waiter makes no access at all.
//! - R5 (deadlines): no guard, body or waker runs under the queue's lock.
//! - R6 (one round at a time): only the sole holder, or an heir that holds a share, does a round.
//! - R7 (turns): an executor is given one turn for each body at most. Whoever ends its last turn sees
//!   to it that a round tests every waiter.
//! - R8 (claims): so does whoever ends a claim. Until then, an eligible waiter that it holds back relies
//!   on the claimant, or on a waiter that has a timer for the end of its lease.
//! - R9 (posts): while there is a post, the region is held, or there is an heir or an older claim. No call
//!   gets in ahead of a post that is older than it.
//!
//! | file | has |
//! |---|---|
//! | `state` | the word above, and the steps that take and give up the region |
//! | `engine` | the engine's fields, and the uncontended way in |
//! | `overtaking`, `claims` | who may be overtaken, and the turns and claims that stop it |
//! | `place` | a call's place in line. `entering`, `standing` and `sleeping` are what it can do there. |
//! | `leaver`, `round`, `run`, `reading` | the way out, the search for a waiter that can go, its tests, and all that for readers |
//! | `fan_out`, `allowance` | the threads that an exit wakes besides the heir, and how many |
//! | `posts`, `root` | bodies that nobody waits for, and where they are kept |
//! | `duty` | who does the round that a change of the queue makes due |
//! | `queue`, `index`, `ranks` | the line, and its order by guard and by age |
//! | `waiter`, `mailbox`, `ticket`, `wakeups` | a node as the queue sees it, as its call does, its memory, and its wake-up |

mod allowance;
mod claims;
mod duty;
mod engine;
mod entering;
mod fan_out;
mod index;
mod leaver;
mod mailbox;
mod overtaking;
mod place;
mod posts;
mod queue;
mod ranks;
mod reading;
mod root;
mod round;
mod run;
mod sleeping;
mod standing;
mod state;
mod ticket;
mod waiter;
mod wakeups;

pub(crate) use claims::STALL;
pub(crate) use engine::Relay;
pub(crate) use overtaking::lease;
pub(crate) use place::Place;
pub(crate) use ticket::{Owner, StackRoom};
