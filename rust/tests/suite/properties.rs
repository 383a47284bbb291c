//! Seeded random programs, checked against a sequential model.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};
use whenlock::{Condition, Engine, Error, Options, Region};

use crate::support::{Event, until};

pub const VALUES: i64 = 6;

#[derive(Clone, Copy, Debug)]
pub enum Guard {
    Always,
    Odd,
    Not(i64),
    Equal(i64),
    AtLeast(i64),
    AtMost(i64),
}

impl Guard {
    pub fn holds(self, value: i64) -> bool {
        match self {
            Self::Always => true,
            Self::Odd => value % 2 == 1,
            Self::Not(other) => value != other,
            Self::Equal(target) => value == target,
            Self::AtLeast(target) => value >= target,
            Self::AtMost(target) => value <= target,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Form {
    When,
    Delegate,
    FromInside,
    /// It has no guard, and on `rem` it is `When`.
    Post,
}

/// One thread's one call. Its body adds `step` to the value.
#[derive(Clone, Copy, Debug)]
struct Call {
    guard: Guard,
    form: Form,
    step: i64,
    timeout_micros: Option<u64>,
}

#[derive(Default)]
struct State {
    value: i64,
    /// The calls whose bodies ran, in order.
    log: Vec<usize>,
}

pub fn guards() -> impl Strategy<Value = Guard> {
    let value = || 0..VALUES;
    prop_oneof![
        Just(Guard::Always),
        Just(Guard::Odd),
        value().prop_map(Guard::Not),
        value().prop_map(Guard::Equal),
        value().prop_map(Guard::AtLeast),
        value().prop_map(Guard::AtMost),
    ]
}

/// Whether the close comes early, and whether it drains.
pub fn closings() -> impl Strategy<Value = (bool, bool)> {
    (prop::bool::weighted(0.3), any::<bool>())
}

fn calls() -> impl Strategy<Value = Vec<Call>> {
    let form = prop_oneof![
        Just(Form::When),
        Just(Form::Delegate),
        Just(Form::FromInside),
        Just(Form::Post)
    ];
    let call = (guards(), form, 0..VALUES, prop::option::weighted(0.3, 0..300u64));
    prop::collection::vec(
        call.prop_map(|(guard, form, step, timeout_micros)| Call {
            guard: if matches!(form, Form::Post) { Guard::Always } else { guard },
            form,
            step,
            timeout_micros,
        }),
        1..16,
    )
}

fn perform(
    region: &Region<State>,
    id: usize,
    call: Call,
    published: &Arc<AtomicI64>,
) -> Result<(), Error> {
    fn with(
        region: &Region<State>,
        call: Call,
        body: impl FnOnce(&mut State) + Send + 'static,
        condition: Condition<State, impl FnMut(&State) -> bool + Send>,
    ) -> Result<(), Error> {
        let options = Options::new()
            .timeout(call.timeout_micros.map_or(Duration::MAX, Duration::from_micros));
        match call.form {
            Form::Post if region.engine() == Engine::Relay => region.post(body),
            Form::When | Form::Post => {
                region.when_with(condition, options).map(|mut held| body(&mut held))
            }
            Form::Delegate => region.delegate_with(condition, body, options),
            Form::FromInside => {
                let mut held = region.enter()?;
                held.wait_with(condition, options).map(|()| body(&mut held))
            }
        }
    }
    let published = Arc::clone(published);
    let body = move |state: &mut State| {
        state.value = (state.value + call.step) % VALUES;
        state.log.push(id);
        published.store(state.value, SeqCst);
    };
    let key: fn(&State) -> i64 = |state| state.value;
    match call.guard {
        Guard::Always => with(region, call, body, Condition::always()),
        Guard::Odd => {
            with(region, call, body, Condition::guard(|state: &State| state.value % 2 == 1))
        }
        Guard::Not(other) => {
            with(region, call, body, Condition::guard(move |state: &State| state.value != other))
        }
        Guard::Equal(target) => with(region, call, body, Condition::equal(key, target)),
        Guard::AtLeast(target) => with(region, call, body, Condition::at_least(key, target)),
        Guard::AtMost(target) => with(region, call, body, Condition::at_most(key, target)),
    }
}

/// Runs the calls until they are at rest, or not at all if `close_early`, and then closes the region.
fn run_to_rest(
    region: &Region<State>,
    calls: &[Call],
    (close_early, drains): (bool, bool),
) -> Vec<Result<(), Error>> {
    let (start, published) = (&Event::default(), &Arc::new(AtomicI64::new(0)));
    thread::scope(|threads| {
        let spawn = |(id, &call)| {
            threads.spawn(move || {
                start.wait();
                perform(region, id, call, published)
            })
        };
        let handles: Vec<_> = calls.iter().enumerate().map(spawn).collect();
        start.set();
        // At rest, no sleeper has a true guard, so a lost wake-up hangs here. This watches from
        // outside, because an entry of its own would make up for one.
        until(|| {
            let left: Vec<_> =
                calls.iter().zip(&handles).filter(|(_, thread)| !thread.is_finished()).collect();
            let value = published.load(SeqCst);
            close_early
                || left
                    .iter()
                    .all(|(call, _)| call.timeout_micros.is_none() && !call.guard.holds(value))
        });
        if drains {
            region.close_and_drain()
        } else {
            region.close()
        }
        handles.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn agrees_with_the_model(
    calls: &[Call],
    results: &[Result<(), Error>],
    state: &State,
) -> TestCaseResult {
    let mut value = 0;
    for &id in &state.log {
        prop_assert!(calls[id].guard.holds(value), "call {id} entered at {value}");
        value = (value + calls[id].step) % VALUES;
    }
    prop_assert_eq!(value, state.value);
    for (id, result) in results.iter().enumerate() {
        let runs = state.log.iter().filter(|&&ran| ran == id).count();
        prop_assert_eq!(runs, usize::from(result.is_ok()), "call {} returned {:?}", id, result);
        prop_assert!(*result != Err(Error::Timeout) || calls[id].timeout_micros.is_some());
    }
    Ok(())
}

pub fn runner() -> TestRunner {
    TestRunner::new(Config {
        cases: 500,
        rng_seed: RngSeed::Fixed(629),
        failure_persistence: None,
        ..Config::default()
    })
}

on_both_engines!(random_programs_agree_with_the_sequential_model);
fn random_programs_agree_with_the_sequential_model(engine: Engine) {
    let programs = (calls(), closings(), prop::bool::weighted(0.3));
    let outcome = runner().run(&programs, |(calls, closing @ (_, drains), is_fair)| {
        let region = match engine {
            Engine::Relay if is_fair => Region::fair(State::default()),
            _ => Region::with_engine(State::default(), engine),
        };
        let results = run_to_rest(&region, &calls, closing);
        for (call, result) in calls.iter().zip(&results).filter(|_| drains) {
            prop_assert!(!matches!((call.guard, result), (Guard::Always, Err(Error::Closed))));
        }
        agrees_with_the_model(&calls, &results, &region.into_inner())
    });
    outcome.unwrap();
}
