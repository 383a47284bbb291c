//! Seeded random programs on three regions, checked against a sequential model.

use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use futures_executor::block_on;
use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;
use whenlock::{
    Arm, Condition, Engine, Error, Options, Region, choose, choose_async, when_all_async_with,
    when_all_with,
};

use crate::properties::{Guard, VALUES, closings, guards, runner};
use crate::support::{Event, is_idle, until};

const REGIONS: usize = 3;

type Values = [i64; REGIONS];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    /// It has only the first of its regions.
    Single,
    /// The first guard is about the sum of its regions.
    All,
    Choice,
}

/// One thread's one call. Its body adds `step` to each value that it holds.
#[derive(Clone, Debug)]
struct Call {
    form: Form,
    regions: Vec<usize>,
    guards: [Guard; REGIONS],
    step: i64,
    timeout_micros: Option<u64>,
    /// Whether it is `queued`, if it is to be a task where it can.
    task: Option<bool>,
    /// Of a choice.
    is_ordered: bool,
    only_if: [bool; REGIONS],
}

impl Call {
    /// Whether it may enter by `arm`. Only a choice has more than one.
    fn admits(&self, arm: usize, values: &Values) -> bool {
        let sum: i64 = self.holds(arm).iter().map(|&region| values[region]).sum();
        self.guards[arm].holds(sum % VALUES)
    }

    fn holds(&self, arm: usize) -> &[usize] {
        if self.form == Form::All { &self.regions } else { &self.regions[arm..=arm] }
    }

    fn can_enter(&self, values: &Values) -> bool {
        let arms = if self.form == Form::Choice { self.regions.len() } else { 1 };
        // An enter-if may have dropped out.
        let waits = |&arm: &usize| self.form != Form::Choice || !self.only_if[arm];
        let mut waiting = (0..arms).filter(waits).peekable();
        waiting.peek().is_none() || waiting.any(|arm| self.admits(arm, values))
    }
}

fn calls() -> impl Strategy<Value = Vec<Call>> {
    let form = prop_oneof![Just(Form::Single), Just(Form::All), Just(Form::Choice)];
    let regions = prop::sample::subsequence(Vec::from_iter(0..REGIONS), 1..=REGIONS).prop_shuffle();
    let guards = [guards(), guards(), guards()];
    let (timeout, task) = (prop::option::weighted(0.2, 0..300u64), any::<Option<bool>>());
    let of_choice = (any::<bool>(), prop::array::uniform(prop::bool::weighted(0.2)));
    let call = (form, regions, guards, 0..VALUES, timeout, task, of_choice).prop_map(
        |(form, regions, guards, step, timeout_micros, task, (is_ordered, only_if))| Call {
            is_ordered,
            only_if,
            form,
            regions,
            guards,
            step,
            timeout_micros,
            task,
        },
    );
    prop::collection::vec(call, 1..12)
}

/// What can be seen from outside the regions. Bodies write it while they are inside.
#[derive(Default)]
struct Published {
    values: Values,
    /// The calls whose bodies ran, in order, each with its arm.
    log: Vec<(usize, usize)>,
}

/// Returns the arm that it entered by.
fn perform(
    regions: &[Region<i64>],
    id: usize,
    call: &Call,
    published: &Mutex<Published>,
) -> Result<usize, Error> {
    let body = |arm: usize, values: Vec<&mut i64>| {
        let mut published = published.lock().unwrap();
        for (value, &region) in values.into_iter().zip(call.holds(arm)) {
            *value = (*value + call.step) % VALUES;
            published.values[region] = *value;
        }
        published.log.push((id, arm));
        arm
    };
    let regions: Vec<_> = call.regions.iter().map(|&region| &regions[region]).collect();
    let can_be_task =
        call.timeout_micros.is_none() && regions.iter().all(|it| it.engine() == Engine::Relay);
    let task = call.task.filter(|_| can_be_task);
    let options = if task == Some(true) { Options::new().queued() } else { Options::new() };
    let options = if call.is_ordered { options.ordered() } else { options };
    let options = options.timeout(call.timeout_micros.map_or(Duration::MAX, Duration::from_micros));

    let condition = |arm: usize| {
        let guard = call.guards[arm];
        Condition::guard(move |value: &i64| guard.holds(*value))
    };
    let arms = || {
        let arm = |arm| Arm::with(regions[arm], condition(arm), move |it| body(arm, vec![it]));
        let arm = |index| if call.only_if[index] { arm(index).only_if() } else { arm(index) };
        (0..regions.len()).map(arm).collect::<Vec<_>>()
    };
    let joint =
        |values: &[&i64]| call.guards[0].holds(values.iter().copied().sum::<i64>() % VALUES);
    let agreed = |(index, arm)| (assert_eq!(index, arm), arm).1;
    match (call.form, task) {
        (Form::Single, _) => {
            regions[0].delegate_with(condition(0), |value| body(0, vec![value]), options)
        }
        (Form::All, None) => when_all_with(&regions, joint, options)
            .map(|mut holds| body(0, holds.iter_mut().map(|held| &mut **held).collect())),
        (Form::All, Some(_)) => block_on(when_all_async_with(&regions, joint, options))
            .map(|mut holds| body(0, holds.iter_mut().map(|held| &mut **held).collect())),
        (Form::Choice, None) => choose(arms(), options).map(agreed),
        (Form::Choice, Some(_)) => block_on(choose_async(arms(), options)).map(agreed),
    }
}

/// Runs the calls until they are at rest, or not at all if `close_early`, and then closes the regions.
fn run_to_rest(
    regions: &[Region<i64>],
    calls: &[Call],
    published: &Mutex<Published>,
    (close_early, drains): (bool, bool),
) -> Vec<Result<usize, Error>> {
    let start = &Event::default();
    thread::scope(|threads| {
        let spawn = |(id, call)| {
            threads.spawn(move || {
                start.wait();
                perform(regions, id, call, published)
            })
        };
        let handles: Vec<_> = calls.iter().enumerate().map(spawn).collect();
        start.set();
        // At rest, no sleeper has a true guard, so a lost wake-up hangs here.
        until(|| {
            let left: Vec<_> =
                calls.iter().zip(&handles).filter(|(_, thread)| !thread.is_finished()).collect();
            let values = published.lock().unwrap().values;
            let rests = |call: &Call| call.timeout_micros.is_none() && !call.can_enter(&values);
            close_early || left.iter().all(|(call, _)| rests(call))
        });
        regions.iter().for_each(if drains { Region::close_and_drain } else { Region::close });
        handles.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn agrees_with_the_model(
    calls: &[Call],
    results: &[Result<usize, Error>],
    log: &[(usize, usize)],
    final_values: Values,
) -> TestCaseResult {
    let mut values = Values::default();
    for &(id, arm) in log {
        prop_assert!(calls[id].admits(arm, &values), "call {id} entered at {values:?}");
        for &region in calls[id].holds(arm) {
            values[region] = (values[region] + calls[id].step) % VALUES;
        }
    }
    prop_assert_eq!(values, final_values);
    for (id, result) in results.iter().enumerate() {
        let ran = log.iter().filter(|&&(ran, _)| ran == id).map(|&(_, arm)| arm);
        prop_assert!(ran.eq(result.ok()), "call {id} returned {result:?}");
        let timed_out = *result == Err(Error::Timeout) && calls[id].timeout_micros.is_some();
        let found_false = *result == Err(Error::GuardFalse) && calls[id].only_if.contains(&true);
        prop_assert!(matches!(result, Ok(_) | Err(Error::Closed)) || timed_out || found_false);
    }
    Ok(())
}

on_both_engines!(random_programs_agree_with_the_sequential_model);
fn random_programs_agree_with_the_sequential_model(engine: Engine) {
    let engines = prop::array::uniform(prop_oneof![Just(engine), Just(Engine::Relay)]);
    let programs = (engines, calls(), closings());
    let outcome = runner().run(&programs, |(engines, calls, closing)| {
        let regions: [_; REGIONS] = engines.map(|engine| Region::with_engine(0, engine));
        let published = Mutex::default();
        let results = run_to_rest(&regions, &calls, &published, closing);
        prop_assert!(regions.iter().all(is_idle));
        let log = published.into_inner().unwrap().log;
        agrees_with_the_model(&calls, &results, &log, regions.map(Region::into_inner))
    });
    outcome.unwrap();
}
