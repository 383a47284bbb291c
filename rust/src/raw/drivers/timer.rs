//! A timer for Rust futures, which have none that every executor offers.
//!
//! Its thread is started when the first job is set, and ends once it has had none for a while. It never
//! touches a region, since a future that was forgotten does not keep its region in place.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{process, thread};

use crate::sys::races;
use crate::wait::Deadline;

/// It only has to be much longer than it takes to start a thread.
const LINGER: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce() + Send>;

/// Names a job that has been set.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub(super) time: Deadline,
    serial: u64,
}

struct Timer {
    jobs: BTreeMap<Key, Job>,
    serial: u64,
    /// The process that has the thread. The child of a fork has to start its own.
    runs_in: Option<u32>,
    /// When that thread looks at the jobs next, without being told to.
    wakes_at: Deadline,
}

static TIMER: Mutex<Timer> = Mutex::new(Timer {
    jobs: BTreeMap::new(),
    serial: 0,
    runs_in: None,
    wakes_at: Deadline::NEVER,
});
static EARLIER_JOB: Condvar = Condvar::new();

fn timer() -> MutexGuard<'static, Timer> {
    races::ignore(&TIMER);
    TIMER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has `job`, which does not unwind, run at `time`. If no thread can be started, the next call tries again.
pub(super) fn set(time: Deadline, job: Job) -> Key {
    let mut timer = timer();
    timer.serial += 1;
    let key = Key { time, serial: timer.serial };
    // A model has no time that passes by itself.
    if cfg!(loom) {
        return key;
    }
    timer.jobs.insert(key, job);
    if timer.runs_in != Some(process::id()) {
        let started = thread::Builder::new().name("whenlock-timer".into()).spawn(run_jobs);
        timer.runs_in = started.ok().map(|_| process::id());
    } else if time < timer.wakes_at {
        timer.wakes_at = time;
        EARLIER_JOB.notify_one();
    }
    key
}

/// Drops a job, unless it has begun to run.
pub(super) fn cancel(key: Key) {
    let job = timer().jobs.remove(&key);
    drop(job);
}

fn run_jobs() {
    let (mut timer, mut has_lingered) = (timer(), false);
    loop {
        timer.wakes_at = timer.jobs.keys().next().map_or(Deadline::NEVER, |key| key.time);
        match timer.wakes_at.remaining() {
            Some(Duration::ZERO) => {
                let job = timer.jobs.pop_first();
                drop(timer);
                job.into_iter().for_each(|(_, job)| job());
                (timer, has_lingered) = (self::timer(), false);
            }
            None if has_lingered => return timer.runs_in = None,
            left => {
                let waited = EARLIER_JOB.wait_timeout(timer, left.unwrap_or(LINGER));
                let (locked, outcome) = waited.unwrap_or_else(PoisonError::into_inner);
                (timer, has_lingered) = (locked, left.is_none() && outcome.timed_out());
            }
        }
    }
}
