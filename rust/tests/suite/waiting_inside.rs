use std::thread;
use std::time::{Duration, Instant};

use whenlock::{Condition, Engine, Error, Options, Region};

use crate::support::{SHORT, until, waiter, watched};

on_both_engines!(stepping_out_shows_the_bodys_changes_to_waiters);
fn stepping_out_shows_the_bodys_changes_to_waiters(engine: Engine) {
    let stage = Region::with_engine(0, engine);
    thread::scope(|threads| {
        waiter(threads, &stage, || stage.delegate(|stage| *stage == 1, |stage| *stage = 2));
        let mut held = stage.enter().unwrap();
        *held = 1;
        held.wait(|stage| *stage == 2).unwrap();
        assert_eq!(*held, 2);
    });
}

on_both_engines!(a_wait_that_times_out_comes_back_holding);
fn a_wait_that_times_out_comes_back_holding(engine: Engine) {
    let region = Region::with_engine(0, engine);
    let mut held = region.enter().unwrap();
    for timeout in [Duration::ZERO, SHORT] {
        assert_eq!(held.wait_for(|n| *n > 0, timeout), Err(Error::Timeout));
        assert_eq!(region.enter().err(), Some(Error::Deadlock));
    }
}

on_both_engines!(a_guard_that_turned_true_on_the_way_back_is_a_success);
fn a_guard_that_turned_true_on_the_way_back_is_a_success(engine: Engine) {
    let region = Region::with_engine(0, engine);
    thread::scope(|threads| {
        let mut held = region.enter().unwrap();
        threads.spawn(|| {
            let mut held = region.enter().unwrap();
            thread::sleep(4 * SHORT); // sits inside across the other's deadline
            *held = 1;
        });
        loop {
            match held.wait_for(|n| *n == 1, SHORT) {
                Ok(()) => break assert_eq!(*held, 1),
                Err(_) => assert_eq!(*held, 0),
            }
        }
    });
}

on_both_engines!(waits_that_are_closed_come_back_one_at_a_time);
fn waits_that_are_closed_come_back_one_at_a_time(engine: Engine) {
    let region = Region::with_engine(0, engine);
    thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                let mut held = region.enter().unwrap();
                *held += 1;
                assert_eq!(held.wait(|_| false), Err(Error::Closed));
                let seen = *held;
                thread::yield_now();
                *held = seen + 1;
                assert_eq!(held.wait(|_| true), Err(Error::Closed));
            });
        }
        let held = region.when(|n| *n == 4).unwrap();
        until(|| region.waiting() == 4);
        region.close();
        assert_eq!(*held, 4);
    });
    assert_eq!(region.into_inner(), 8);
}

on_both_engines!(a_loop_of_waits_whose_time_is_up_lets_others_in);
fn a_loop_of_waits_whose_time_is_up_lets_others_in(engine: Engine) {
    let zero = Options::new().timeout(Duration::ZERO);
    for options in [zero, Options::new().deadline(Instant::now())] {
        let region = Region::with_engine(false, engine);
        thread::scope(|threads| {
            let mut held = region.enter().unwrap();
            threads.spawn(|| *region.enter().unwrap() = true);
            while held.wait_with(Condition::guard(|set| *set), options).is_err() {}
        });
    }
}

#[test]
fn a_readers_loop_of_waits_with_no_time_lets_a_writer_in() {
    let region = Region::new(false);
    watched(|| {
        thread::scope(|threads| {
            let mut held = region.read(|_| true).unwrap();
            threads.spawn(|| *region.enter().unwrap() = true);
            while held.wait_for(|set| *set, Duration::ZERO).is_err() {}
        })
    });
}
