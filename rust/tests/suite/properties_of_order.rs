//! Seeded random crowds, of every wait under every driver, checked for the order in which they get in.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use futures_executor::block_on;
use whenlock::{
    Arm, Condition, Config, Error, Options, Region, choose, choose_async, when_all,
    when_all_async_with,
};

use crate::random::Random;
use crate::support::{is_idle, until, watched};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wait {
    One,
    Key,
    Delegated,
    Inside,
    Any,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Driver {
    Thread,
    Future,
    QueuedFuture,
}

/// Every pair that the crate offers.
fn ways() -> Vec<(Wait, Driver)> {
    let of_threads = [Wait::Delegated, Wait::Inside].map(|wait| (wait, Driver::Thread));
    let drivers = [Driver::Thread, Driver::Future, Driver::QueuedFuture];
    let of_all = [Wait::One, Wait::Key, Wait::Any, Wait::All].map(|it| drivers.map(|by| (it, by)));
    [&of_threads, of_all.as_flattened()].concat()
}

#[derive(Default)]
struct State {
    level: i64,
    /// The calls whose bodies ran, in order.
    log: Vec<usize>,
}

/// A call that waits for the level to reach `wants`, and then adds `step` to it.
#[derive(Clone, Copy, Debug)]
struct Call {
    way: (Wait, Driver),
    wants: i64,
    step: i64,
}

impl Call {
    fn make(self, name: usize, region: &Region<State>, other: &Region<()>) {
        let Self { way: (wait, driver), wants, step } = self;
        let guard = move |state: &State| state.level >= wants;
        let body = move |state: &mut State| {
            state.level += step;
            state.log.push(name);
        };
        let (key, both) = (Condition::at_least(|it: &State| it.level, wants), (region, other));
        let arms = || (Arm::new(region, guard, body), Arm::new(other, |()| false, |()| ()));
        let joint = move |state: &State, (): &()| guard(state);
        let options =
            if driver == Driver::QueuedFuture { Options::new().queued() } else { Options::new() };
        let made = match (wait, driver) {
            (Wait::One, Driver::Thread) => region.when(guard).map(|mut it| body(&mut it)),
            (Wait::Key, Driver::Thread) => {
                region.when_with(key, options).map(|mut it| body(&mut it))
            }
            (Wait::Any, Driver::Thread) => choose(arms(), options).map(drop),
            (Wait::All, Driver::Thread) => when_all(both, joint).map(|(mut it, _)| body(&mut it)),
            (Wait::Delegated, _) => region.delegate(guard, body),
            (Wait::Inside, _) => {
                region.enter().and_then(|mut it| it.wait(guard).map(|()| body(&mut it)))
            }
            (Wait::One, _) => block_on(region.when_async_with(Condition::guard(guard), options))
                .map(|mut it| body(&mut it)),
            (Wait::Key, _) => {
                block_on(region.when_async_with(key, options)).map(|mut it| body(&mut it))
            }
            (Wait::Any, _) => block_on(choose_async(arms(), options)).map(drop),
            (Wait::All, _) => {
                block_on(when_all_async_with(both, joint, options)).map(|(mut it, _)| body(&mut it))
            }
        };
        assert!(matches!(made, Ok(()) | Err(Error::Closed)));
    }
}

/// Runs `scene` once `calls` stand in line, in this order. It is told how many of them have returned.
fn with_crowd<R>(
    region: &Region<State>,
    calls: &[Call],
    scene: impl FnOnce(&dyn Fn() -> usize) -> R,
) -> R {
    let returned = &AtomicUsize::new(0);
    let others: Vec<_> = calls.iter().map(|_| Region::new(())).collect();
    let result = thread::scope(|threads| {
        for (name, (&call, other)) in calls.iter().zip(&others).enumerate() {
            threads.spawn(move || (call.make(name, region, other), returned.fetch_add(1, SeqCst)));
            until(|| region.waiting() > name && !region.is_held());
            if call.way.0 == Wait::Inside {
                // So far it may only have waited to enter. Its place in line dates from after that.
                drop(region.enter());
            }
        }
        let result = scene(&|| returned.load(SeqCst));
        region.close();
        others.iter().for_each(Region::close);
        result
    });
    assert!(is_idle(region));
    result
}

/// The oracle: how often a client that gives its permit back and asks again at once gets it, while some
/// of `calls` wait for one. It keeps the permit until the waiter that it has passed over is back in line.
fn passings_over(region: &Region<State>, calls: &[Call], other_bodies: u64, most: usize) -> usize {
    region.configure(Config::new().counters()).unwrap();
    let sleeps = || region.counters().unwrap().sleeps;
    with_crowd(region, calls, |returned| {
        let mut passings = 0;
        while passings <= most && region.enter().unwrap().log.len() < calls.len() {
            (0..other_bodies).for_each(|_| drop(region.enter()));
            let (slept, served) =
                (sleeps(), region.enter().map(|mut it| (it.level += 1, it.log.len()).1));
            if region.enter_if(|it| it.level > 0).map(|mut it| it.level -= 1).is_ok() {
                passings += 1;
                until(|| sleeps() > slept);
            } else {
                until(|| returned() > served.unwrap());
            }
        }
        passings
    })
}

fn clients(count: u64, mut way: impl FnMut() -> (Wait, Driver)) -> Vec<Call> {
    (0..count).map(|_| Call { way: way(), wants: 1, step: -1 }).collect()
}

/// A sleeping thread is passed over once. Any other waiter may also be too late for a claim, but each
/// lease is twice as long as the last, and the watchdog of this test allows for fewer doublings than this.
fn allowance(call: &Call) -> usize {
    match call.way {
        (Wait::Any | Wait::All, _) | (_, Driver::Future | Driver::QueuedFuture) => 40,
        _ => 1,
    }
}

#[test]
fn a_pool_passes_a_waiter_over_only_until_it_has_lost() {
    for (seed, way) in (0..).zip(ways().repeat(12)) {
        let (mut random, region) = (Random(seed), Region::default());
        let calls = clients(1 + random.below(4), || way);
        let most = calls.iter().map(allowance).sum();
        let passings = watched(|| passings_over(&region, &calls, random.below(2), most));
        assert!(passings <= most, "seed {seed}: {calls:?}");
    }
}

#[test]
fn a_pool_starves_nobody_in_a_mixed_crowd() {
    for seed in 0..100 {
        let (mut random, region, ways) = (Random(seed), Region::default(), ways());
        let calls = clients(6, || ways[random.below(ways.len() as u64) as usize]);
        let passings = watched(|| passings_over(&region, &calls, random.below(2), 240));
        assert!(passings <= 240, "seed {seed}: {calls:?}");
    }
}

#[test]
fn a_fair_pool_passes_nobody_over_and_serves_in_order() {
    for seed in 0..60 {
        let (mut random, region, ways) = (Random(seed), Region::fair(State::default()), ways());
        let calls = clients(6, || ways[random.below(ways.len() as u64) as usize]);
        assert_eq!(
            watched(|| passings_over(&region, &calls, random.below(2), 0)),
            0,
            "seed {seed}"
        );
        assert_eq!(region.into_inner().log, [0, 1, 2, 3, 4, 5], "seed {seed}: {calls:?}");
    }
}

#[test]
fn in_a_fair_region_each_body_is_that_of_the_oldest_waiter_whose_guard_is_true() {
    for seed in 0..200 {
        let (mut random, region, ways) = (Random(seed), Region::fair(State::default()), ways());
        let mut call = || Call {
            way: ways[random.below(ways.len() as u64) as usize],
            wants: 1 + random.below(5) as i64,
            step: random.below(5) as i64 - 2,
        };
        let calls: Vec<_> = (0..8).map(|_| call()).collect();

        let mut model = State { level: 3, log: vec![] };
        let may_go =
            |model: &State, name| !model.log.contains(&name) && model.level >= calls[name].wants;
        while let Some(name) = (0..calls.len()).find(|&name| may_go(&model, name)) {
            model.level += calls[name].step;
            model.log.push(name);
        }
        let seen_by_a_newcomer = watched(|| {
            with_crowd(&region, &calls, |_| {
                region.enter().unwrap().level = 3;
                region.enter().unwrap().log.clone()
            })
        });
        assert_eq!(seen_by_a_newcomer, model.log, "seed {seed}: {calls:?}");
    }
}
