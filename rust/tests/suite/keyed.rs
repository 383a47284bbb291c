use std::thread;

use whenlock::{Condition, Engine, Error, Options, Region};

use crate::random::Random;
use crate::support::{SHORT, until, waiter};

/// A level, and who got in.
type Gauge = (i64, Vec<i64>);

fn level(gauge: &Gauge) -> i64 {
    gauge.0
}

on_both_engines!(each_relation_admits_exactly_its_waiters);
fn each_relation_admits_exactly_its_waiters(engine: Engine) {
    let gauge = &Region::with_engine((0, vec![]), engine);
    thread::scope(|threads| {
        for target in [3, i64::MAX, 1, 5] {
            waiter(threads, gauge, move || {
                gauge.when_at_least(level, target).unwrap().1.push(target)
            });
        }
        for target in [-4, i64::MIN, -2] {
            waiter(threads, gauge, move || {
                gauge.when_at_most(level, target).unwrap().1.push(target)
            });
        }
        for target in [2, -3] {
            waiter(threads, gauge, move || gauge.when_equal(level, target).unwrap().1.push(target));
        }
        let steps: [(i64, &[i64]); 7] = [
            (3, &[1, 3]),
            (2, &[2]),
            (-4, &[-4, -2]),
            (4, &[]),
            (-3, &[-3]),
            (i64::MAX, &[5, i64::MAX]),
            (i64::MIN, &[i64::MIN]),
        ];
        for (value, admitted) in steps {
            let left = gauge.waiting() - admitted.len();
            *gauge.enter().unwrap() = (value, vec![]);
            until(|| gauge.waiting() <= left);
            let mut held = gauge.enter().unwrap();
            held.1.sort();
            assert_eq!(held.1, admitted);
        }
    });
}

on_both_engines!(keyed_and_plain_waiters_take_turns_among_timeouts);
fn keyed_and_plain_waiters_take_turns_among_timeouts(engine: Engine) {
    const THREADS: i64 = 12;
    let turn = &Region::with_engine(0, engine);
    thread::scope(|threads| {
        for me in 0..THREADS {
            threads.spawn(move || {
                let mut random = Random(me as u64);
                for ticket in (0..100).map(|round| round * THREADS + me) {
                    let step =
                        |turn: &mut i64| assert_eq!(std::mem::replace(turn, ticket + 1), ticket);
                    let mut options = Options::new().timeout(SHORT / 50);
                    while let Err(error) = match random.below(3) {
                        0 => turn.delegate_with(
                            Condition::equal(|turn| *turn, ticket),
                            step,
                            options,
                        ),
                        1 => turn
                            .when_with(Condition::at_least(|turn| *turn, ticket), options)
                            .map(|mut held| step(&mut held)),
                        _ => turn.delegate_with(
                            Condition::guard(|turn| *turn == ticket),
                            step,
                            options,
                        ),
                    } {
                        assert_eq!(error, Error::Timeout);
                        options = Options::new();
                    }
                }
            });
        }
    });
    assert_eq!(*turn.enter().unwrap(), 100 * THREADS);
}

on_both_engines!(a_body_can_wait_on_a_key);
fn a_body_can_wait_on_a_key(engine: Engine) {
    let gauge = Region::with_engine((0, vec![]), engine);
    thread::scope(|threads| {
        let mut held = gauge.enter().unwrap();
        threads.spawn(|| gauge.enter().unwrap().0 = 8);
        held.wait_with(Condition::at_least(level, 5), Options::new()).unwrap();
        assert_eq!(held.0, 8);
    });
}

on_both_engines!(not_equal_admits_every_target_but_the_keys_value);
fn not_equal_admits_every_target_but_the_keys_value(engine: Engine) {
    let level: fn(&Gauge) -> i64 = level;
    for (before, after) in [(0, 1), (0, -1), (i64::MAX, i64::MIN), (i64::MIN, i64::MAX)] {
        let gauge = &Region::with_engine((before, vec![]), engine);
        thread::scope(|threads| {
            // The oldest of the group is not eligible, so the others have to be found in the index.
            waiter(threads, gauge, || gauge.when_equal(level, 7).is_ok());
            let changed = waiter(threads, gauge, || gauge.when_not_equal(level, before).unwrap().0);
            gauge.enter().unwrap().0 = before;
            gauge.enter().unwrap().0 = after;
            assert_eq!(changed.join().unwrap(), after);
            gauge.close();
        });
    }
}
