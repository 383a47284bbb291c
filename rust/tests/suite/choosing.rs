//! `choose`: a choice between several regions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use futures_executor::block_on;
use whenlock::{
    Arm, CancelToken, Condition, Config, Engine, Error, Options, Region, choose, choose_async,
    when_all,
};

use crate::support::{Event, LONG, SHORT, hogs, is_idle, until, watched};

type Stock = Region<i64>;

fn mixed<const N: usize>(engine: Engine) -> [Stock; N] {
    std::array::from_fn(|n| Region::with_engine(0, if n % 2 == 0 { engine } else { Engine::Relay }))
}

fn taking(stock: &Stock) -> Arm<'_, i64, impl FnMut(&i64) -> bool + Send + use<>, fn(&mut i64)> {
    Arm::new(stock, |n| *n > 0, |n| *n -= 1)
}

/// Takes an item from one of `stocks`, and says which.
fn take(stocks: &[Stock], options: Options<'_>) -> Result<usize, Error> {
    choose(stocks.iter().map(taking).collect::<Vec<_>>(), options).map(|(index, ())| index)
}

fn all_wait(stocks: &[Stock], calls: usize) {
    until(|| stocks.iter().all(|stock| stock.waiting() == calls && !stock.is_held()));
}

fn it_runs_one_body_and_holds_only_that_region(engine: Engine) {
    let (numbers, words) = (Region::with_engine(0, engine), Region::new(String::new()));
    for expected in [0, 1] {
        thread::scope(|threads| {
            let call = threads.spawn(|| {
                let arms = (
                    Arm::new(&numbers, |n| *n > 0, |n| (*n -= 1, words.is_held_by_me()).1),
                    Arm::new(&words, |w| !w.is_empty(), |w| (w.clear(), numbers.is_held_by_me()).1),
                );
                choose(arms, Options::new())
            });
            until(|| numbers.waiting() == 1 && words.waiting() == 1);
            match expected {
                0 => *numbers.enter().unwrap() += 1,
                _ => words.enter().unwrap().push('x'),
            }
            assert_eq!(call.join().unwrap(), Ok((expected, false)));
        });
        assert!(is_idle(&numbers) && is_idle(&words));
    }
}
on_both_engines!(it_runs_one_body_and_holds_only_that_region);

fn every_item_is_taken_once_among_64_regions(engine: Engine) {
    let (stocks, taken) = (mixed::<64>(engine), AtomicU32::new(0));
    thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                while take(&stocks, Options::new()).is_ok() {
                    taken.fetch_add(1, Relaxed);
                }
            });
        }
        for item in 0..3000 {
            *stocks[item * 7 % 64].when(|n| *n == 0).unwrap() += 1;
        }
        for stock in &stocks {
            let _drained = stock.when(|n| *n == 0).unwrap();
            stock.close();
        }
    });
    assert_eq!(taken.into_inner(), 3000);
    assert!(stocks.iter().all(is_idle));
}
on_both_engines!(every_item_is_taken_once_among_64_regions);

fn no_arm_is_starved_by_others_that_are_ready(engine: Engine) {
    let (stocks, mut counts) = (mixed::<4>(engine), [0; 4]);
    stocks.iter().for_each(|stock| *stock.enter().unwrap() = 1000);
    (0..400).for_each(|_| counts[take(&stocks, Options::new()).unwrap()] += 1);
    assert!(counts.iter().all(|&count| count > 80), "{counts:?}");
}
on_both_engines!(no_arm_is_starved_by_others_that_are_ready);

fn no_arm_is_starved_because_its_region_is_busy(engine: Engine) {
    for other_stock in [i64::MAX, 0] {
        let (stocks, done) = (mixed::<3>(engine), AtomicBool::new(false));
        *stocks[0].enter().unwrap() = i64::MAX;
        *stocks[1].enter().unwrap() = other_stock;
        thread::scope(|threads| {
            hogs(threads, &stocks[0], &done);
            hogs(threads, &stocks[2], &done);
            for _ in 0..5 {
                while take(&stocks, Options::new()) != Ok(0) {
                    thread::sleep(Duration::from_micros(200));
                }
            }
            done.store(true, Relaxed);
        });
    }
}
on_both_engines!(no_arm_is_starved_because_its_region_is_busy);

fn regions_that_stay_held_keep_no_other_arm_waiting(engine: Engine) {
    let stocks = mixed::<4>(engine);
    let inside = [stocks[0].enter().unwrap(), stocks[2].enter().unwrap()];
    thread::scope(|threads| {
        let calls = threads.spawn(|| [(); 21].map(|()| take(&stocks, Options::new()).unwrap()));
        for _ in 0..20 {
            *stocks[1].when(|n| *n == 0).unwrap() += 1;
        }
        drop(stocks[1].when(|n| *n == 0).unwrap());
        let [_still_inside, mut left] = inside;
        *left += 1;
        drop(left);
        assert_eq!(calls.join().unwrap()[19..], [1, 2]);
    });
}
on_both_engines!(regions_that_stay_held_keep_no_other_arm_waiting);

fn a_closed_regions_arm_drops_out(engine: Engine) {
    let stocks = mixed::<3>(engine);
    *stocks[0].enter().unwrap() = 1;
    stocks[0].close();
    thread::scope(|threads| {
        let calls = threads.spawn(|| [(); 2].map(|()| take(&stocks, Options::new())));
        all_wait(&stocks[1..], 1);
        stocks[1].close();
        *stocks[2].enter().unwrap() = 1;
        drop(stocks[2].when(|n| *n == 0).unwrap());
        all_wait(&stocks[2..], 1);
        stocks[2].close();
        assert_eq!(calls.join().unwrap(), [Ok(2), Err(Error::Closed)]);
    });
    assert_eq!(take(&stocks, Options::new()), Err(Error::Closed));
}
on_both_engines!(a_closed_regions_arm_drops_out);

fn limits_and_misuse_end_it_with_no_body_run(engine: Engine) {
    let (stocks, stop) = (mixed::<2>(engine), CancelToken::new());
    assert_eq!(take(&stocks, Options::new().timeout(Duration::ZERO)), Err(Error::Timeout));
    assert_eq!(take(&stocks, Options::new().timeout(SHORT)), Err(Error::Timeout));
    assert_eq!(take(&stocks, Options::new().only_if()), Err(Error::GuardFalse));
    thread::scope(|threads| {
        let call = threads.spawn(|| take(&stocks, Options::new().token(&stop).timeout(LONG)));
        all_wait(&stocks, 1);
        stop.cancel();
        assert_eq!(call.join().unwrap(), Err(Error::Cancelled));
    });
    *stocks[1].enter().unwrap() = 1;
    assert_eq!(take(&stocks, Options::new().token(&stop)), Err(Error::Cancelled));
    let inside = stocks[0].enter().unwrap();
    assert_eq!(take(&stocks, Options::new()), Err(Error::Deadlock));
    drop(inside);
    assert_eq!(take(&[], Options::new()), Err(Error::Invalid));
    assert_eq!(
        take(&(0..1025).map(Region::new).collect::<Vec<_>>(), Options::new()),
        Err(Error::Invalid)
    );
    assert_eq!(take(&stocks, Options::new().timeout(Duration::ZERO)), Ok(1));
    assert!(stocks.iter().all(is_idle));
}
on_both_engines!(limits_and_misuse_end_it_with_no_body_run);

fn a_panic_goes_home_and_leaves_nothing_held(engine: Engine) {
    for in_guard in [true, false] {
        let stocks = mixed::<2>(engine);
        thread::scope(|threads| {
            let call = threads.spawn(|| {
                let guard = |n: &i64| *n > 0 && (!in_guard || panic!("ours"));
                choose(
                    (Arm::new(&stocks[0], guard, |_| panic!("ours")), taking(&stocks[1])),
                    Options::new(),
                )
            });
            all_wait(&stocks, 1);
            *stocks[0].enter().unwrap() = 1;
            assert_eq!(call.join().unwrap_err().downcast_ref(), Some(&"ours"));
        });
        assert!(stocks.iter().all(is_idle));
    }
}
on_both_engines!(a_panic_goes_home_and_leaves_nothing_held);

fn it_shows_in_a_dump(engine: Engine) {
    let stocks = mixed::<2>(engine);
    thread::scope(|threads| {
        threads.spawn(|| take(&stocks, Options::new()));
        for stock in &stocks {
            until(|| stock.dump().contains("to enter as one arm of a choice when guard at"));
        }
        stocks.iter().for_each(Region::close);
    });
}
on_both_engines!(it_shows_in_a_dump);

#[test]
fn one_item_wakes_one_thread_and_a_key_takes_as_many_evaluations_however_many_choose() {
    let evaluations = [2, 40].map(|size| {
        let stocks = mixed::<2>(Engine::Relay);
        stocks[0].configure(Config::new().counters()).unwrap();
        watched(|| {
            thread::scope(|threads| {
                for _ in 0..size {
                    let arm = |stock| Arm::with(stock, Condition::at_least(|n| *n, 1), |n| *n -= 1);
                    let stocks = &stocks;
                    threads.spawn(move || choose(stocks.each_ref().map(arm), Options::new()));
                }
                all_wait(&stocks, size);
                drop(stocks[0].enter());
                let before = stocks[0].counters().unwrap();
                *stocks[0].enter().unwrap() += 1;
                all_wait(&stocks, size - 1);
                let after = stocks[0].counters().unwrap();
                stocks.iter().for_each(Region::close);
                // It may find the leaver still inside, and have to be woken again.
                assert!(after.sleeps - before.sleeps <= 1);
                after.guard_calls - before.guard_calls
            })
        })
    });
    assert!(evaluations.iter().all(|&count| count <= 5), "{evaluations:?}");
}

#[test]
fn a_turn_that_a_choice_does_not_use_goes_to_the_next() {
    watched(|| {
        let (stocks, queued) = (mixed::<2>(Engine::Relay), Options::new().queued());
        let mut cx = Context::from_waker(Waker::noop());
        let mut first = Box::pin(choose_async(stocks.each_ref().map(taking), queued));
        assert!(first.as_mut().poll(&mut cx).is_pending());
        thread::scope(|threads| {
            let others = stocks.each_ref().map(|stock| {
                let future = choose_async([taking(stock)], queued);
                threads.spawn(|| block_on(future))
            });
            all_wait(&stocks, 2);
            stocks.iter().for_each(|stock| *stock.enter().unwrap() += 1);
            let (used, ()) = block_on(first).unwrap();
            drop(stocks[1 - used].when(|n| *n == 0).unwrap());
            stocks[used].close();
            assert_eq!(others.map(|other| other.join().unwrap().is_ok()), [used == 1, used == 0]);
        });
    });
}

#[test]
fn it_does_not_return_while_a_leaver_is_in_one_of_its_guards() {
    watched(|| {
        let stocks = mixed::<2>(Engine::Relay);
        let (in_guard, may_go_on, guard_done) =
            (Event::default(), Event::default(), Event::default());
        let main = thread::current().id();
        thread::scope(|threads| {
            threads.spawn(|| {
                let slow = |_: &i64| {
                    if thread::current().id() == main {
                        in_guard.set();
                        may_go_on.wait();
                        guard_done.set();
                    }
                    false
                };
                let arms = (Arm::new(&stocks[0], slow, |_| ()), taking(&stocks[1]));
                assert_eq!(choose(arms, Options::new()), Ok((1, ())));
                assert!(guard_done.is_set());
            });
            threads.spawn(|| {
                in_guard.wait();
                *stocks[1].enter().unwrap() += 1;
                until(|| stocks[0].waiting() == 0);
                may_go_on.set();
            });
            all_wait(&stocks, 1);
            // In check mode it steps out of the line now and then.
            while !in_guard.is_set() {
                drop(stocks[0].enter());
            }
        });
    });
}

#[test]
fn tasks_on_several_threads_take_every_item_once() {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let stocks = Arc::new((Region::new(0), Region::new(Vec::new())));
    let workers = [Options::new(), Options::new().queued()].repeat(4).into_iter().map(|options| {
        let stocks = Arc::clone(&stocks);
        runtime.spawn(async move {
            for taken in 0.. {
                let arms = (taking(&stocks.0), Arm::new(&stocks.1, |v| !v.is_empty(), Vec::clear));
                if choose_async(arms, options).await.is_err() {
                    return taken;
                }
            }
            unreachable!()
        })
    });
    let workers: Vec<_> = workers.collect();
    watched(|| {
        for _ in 0..500 {
            *stocks.0.enter().unwrap() += 1;
            stocks.1.when(Vec::is_empty).unwrap().push(());
        }
        let _drained = when_all((&stocks.0, &stocks.1), |n, v| *n == 0 && v.is_empty()).unwrap();
        stocks.0.close();
        stocks.1.close();
    });
    let taken = workers.into_iter().map(|worker| runtime.block_on(worker).unwrap());
    assert_eq!(watched(|| taken.sum::<u32>()), 1000);
}
