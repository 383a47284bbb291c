//! The shipped engines under loom, which tries every interleaving within a bound on preemptions, and
//! every value that the memory orderings let one load see. `make loom` runs it.
//!
//! Loom itself fails a model that deadlocks, races on a cell, or uses a region or a waiter that has
//! been dropped. The state is a loom cell, so exclusion and its orderings are checked at every use.

#![cfg(loom)]

mod giving_back;
mod order;
mod reading;
mod several;
mod tasks;
mod writing;

use std::sync::{Arc, Once};
use std::time::Duration;

use loom::cell::Cell;
use loom::thread::{self, JoinHandle};
use whenlock::raw::model;
use whenlock::{Engine, Error, Region};

/// It passes when [`model::expire`] is called, and not before.
const TIMEOUT: Duration = Duration::from_secs(1);

struct Number(Cell<i64>);

// SAFETY: loom checks every access.
unsafe impl Sync for Number {}

impl Number {
    fn get(&self) -> i64 {
        self.0.get()
    }

    fn add(&mut self, amount: i64) {
        self.0.set(self.get() + amount);
    }
}

type Shared = Arc<Region<Number>>;

/// [Searches](search) `test` on a region that starts at 0.
fn explore(
    engine: Engine,
    preemptions: usize,
    test: impl Fn(&Shared) + Copy + Send + Sync + 'static,
) {
    search(engine, preemptions, move || test(&Arc::new(zero(engine))));
}

fn zero(engine: Engine) -> Region<Number> {
    Region::with_engine(Number(Cell::new(0)), engine)
}

/// Runs `test` with up to `preemptions` preemptions, and again with one fewer and one stale load.
/// `LOOM_QUICK` lowers the bounds by one.
fn search(engine: Engine, preemptions: usize, test: impl Fn() + Copy + Send + Sync + 'static) {
    let most = preemptions - usize::from(std::env::var_os("LOOM_QUICK").is_some());
    let fewer = most.saturating_sub(1);
    // On `relay`, a third pass has waiters poll before they stand in line.
    let passes = [(most, 0, false), (fewer, 1, false), (fewer, 0, true)];
    for (preemptions, stale_loads, polling) in
        passes.into_iter().take(if engine == Engine::Relay { 3 } else { 2 })
    {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(preemptions);
        builder.max_branches = 10_000;
        builder.check(move || {
            model::boot(polling, stale_loads);
            let before = panics();
            test();
            assert_eq!(panics(), before, "the library contained a panic");
        });
    }
}

/// How many panics there have been in this test. Loom reports by panicking, and the library contains
/// the panics of guards, wakers and destructors.
fn panics() -> u32 {
    std::thread_local!(static PANICS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    PANICS.get()
}

fn spawn<S: Send + Sync + 'static, R: Send + 'static>(
    shared: &Arc<S>,
    call: impl FnOnce(&S) -> R + Send + 'static,
) -> Joined<R> {
    let shared = Arc::clone(shared);
    Joined(thread::Builder::new().stack_size(1 << 13).spawn(move || call(&shared)).unwrap())
}

struct Joined<R>(JoinHandle<R>);

impl<R> Joined<R> {
    fn join(self) -> R {
        self.0.join().unwrap()
    }
}

fn add(region: &Region<Number>, amount: i64) -> Result<(), Error> {
    region.enter().map(|mut held| held.add(amount))
}

/// Waits for a positive number, and takes one from it.
fn take(region: &Region<Number>) -> Result<(), Error> {
    region.when(|n| n.get() > 0).map(|mut held| held.add(-1))
}

/// The number, once every other thread has finished. The region must be idle.
fn final_value(region: &Region<Number>) -> i64 {
    assert!(!region.is_held() && region.waiting() == 0);
    region.enter_for(Duration::ZERO).unwrap().get()
}
