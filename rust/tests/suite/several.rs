//! `when_all`: one guard over several regions.

use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Waker};
use std::thread;
use std::time::{Duration, Instant};

use futures_executor::block_on;
use whenlock::{
    Arm, CancelToken, Config, Engine, Error, Options, Region, choose_async, when_all,
    when_all_async, when_all_async_with, when_all_with,
};

use crate::random::Random;
use crate::support::{Event, LONG, SHORT, hogs, is_idle, until, waiter, watched};

/// One region on `engine`, and one on `relay`.
fn pair(engine: Engine) -> (Region<i64>, Region<i64>) {
    (Region::with_engine(0, engine), Region::new(0))
}

fn both_wait(a: &Region<i64>, b: &Region<i64>, calls: usize) {
    until(|| a.waiting() == calls && b.waiting() == calls && !a.is_held() && !b.is_held());
}

fn it_holds_none_while_it_waits_and_hears_of_a_change_in_each(engine: Engine) {
    let (a, b) = pair(engine);
    for (last, other) in [(&a, &b), (&b, &a)] {
        thread::scope(|threads| {
            threads.spawn(|| {
                let (mut x, mut y) = when_all((&a, &b), |x, y| *x > 0 && *y > 0).unwrap();
                assert!(a.is_held_by_me() && b.is_held_by_me());
                (*x, *y) = (*x - 1, *y - 1);
            });
            both_wait(&a, &b, 1);
            *other.enter().unwrap() += 1;
            both_wait(&a, &b, 1);
            *last.enter().unwrap() += 1;
        });
        assert!(is_idle(&a) && is_idle(&b));
    }
    assert_eq!((a.into_inner(), b.into_inner()), (0, 0));
}
on_both_engines!(it_holds_none_while_it_waits_and_hears_of_a_change_in_each);

fn transfers_in_any_order_keep_the_total_among_64_regions(engine: Engine) {
    let engine_of = |n: usize| [engine, Engine::Relay][n % 2];
    let accounts: Vec<_> = (0..64).map(|n| Region::with_engine(10, engine_of(n))).collect();
    let accounts = &accounts;
    thread::scope(|threads| {
        for seed in 1..=6 {
            threads.spawn(move || {
                let mut random = Random(seed);
                for _ in 0..2000 {
                    // Few accounts for most, so that they meet.
                    let among = if seed % 2 == 0 { 4 } else { 64 };
                    let from = random.below(among);
                    let to = (from + 1 + random.below(among - 1)) % among;
                    let two = [&accounts[from as usize], &accounts[to as usize]];
                    match when_all_with(two, |[from, _]| *from > 0, Options::new().only_if()) {
                        Ok([mut from, mut to]) => (*from, *to) = (*from - 1, *to + 1),
                        Err(error) => assert_eq!(error, Error::GuardFalse),
                    }
                }
            });
        }
        let backwards: Vec<_> = accounts.iter().rev().collect();
        for _ in 0..200 {
            let all = when_all(&backwards, |_| true).unwrap();
            assert_eq!(all.iter().map(|held| **held).sum::<i32>(), 640);
        }
    });
    assert!(accounts.iter().all(is_idle));
}
on_both_engines!(transfers_in_any_order_keep_the_total_among_64_regions);

fn it_never_deadlocks_with_entries_that_nest_in_any_order(engine: Engine) {
    let (a, b) = pair(engine);
    for (outer, inner) in [(&a, &b), (&b, &a)] {
        let done = AtomicBool::new(false);
        thread::scope(|threads| {
            threads.spawn(|| {
                while !done.load(Relaxed) {
                    let _outer = outer.enter().unwrap();
                    thread::yield_now();
                    drop(inner.enter().unwrap());
                }
            });
            hogs(threads, inner, &done);
            (0..20).for_each(|_| drop(when_all((&a, &b), |_, _| true).unwrap()));
            done.store(true, Relaxed);
        });
    }
}
on_both_engines!(it_never_deadlocks_with_entries_that_nest_in_any_order);

#[test]
fn calls_that_overlap_never_wait_for_each_other_in_a_circle() {
    use Engine::{Relay, Rem};
    for engines in [[Rem; 5], [Rem, Relay, Rem, Relay, Rem], [Relay; 5]] {
        let regions = engines.map(|engine| Region::with_engine(0, engine));
        let work = |seed: usize| {
            for round in 0..60 {
                let pair = [0, 1 + round % 4].map(|step| &regions[(seed + round + step) % 5]);
                let held = when_all(pair, |_| true).unwrap();
                // Some bodies outlast a first lease.
                thread::sleep(Duration::from_micros(if round % 8 == 0 { 2000 } else { 10 }));
                drop(held);
                *when_all(regions.each_ref(), |_| true).unwrap()[0] += 1;
            }
        };
        watched(|| thread::scope(|all| (0..6).for_each(|seed| _ = all.spawn(move || work(seed)))));
        assert_eq!(*regions[0].enter().unwrap(), 6 * 60);
    }
}

fn a_true_guard_gets_in_though_no_region_is_ever_left_free(engine: Engine) {
    let regions = [engine, Engine::Relay, engine].map(|engine| Region::with_engine(0, engine));
    let done = AtomicBool::new(false);
    thread::scope(|threads| {
        regions.iter().for_each(|region| hogs(threads, region, &done));
        (0..5).for_each(|_| drop(when_all(regions.each_ref(), |_| true).unwrap()));
        done.store(true, Relaxed);
    });
}
on_both_engines!(a_true_guard_gets_in_though_no_region_is_ever_left_free);

#[test]
fn a_task_with_a_true_guard_gets_in_though_no_region_is_ever_left_free() {
    watched(|| {
        let (regions, done) = ([0; 3].map(Region::new), AtomicBool::new(false));
        thread::scope(|threads| {
            regions.iter().for_each(|region| hogs(threads, region, &done));
            for _ in 0..5 {
                drop(block_on(when_all_async(regions.each_ref(), |_| true)).unwrap());
            }
            done.store(true, Relaxed);
        });
    });
}

#[test]
fn a_task_gets_in_beside_tasks_that_hold_each_region_whenever_they_yield() {
    static REGIONS: [Region<()>; 2] = [Region::new(()), Region::new(())];
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    for region in REGIONS.iter().chain(&REGIONS) {
        runtime.spawn(async {
            while let Ok(_held) = region.when_async(|()| true).await {
                tokio::task::yield_now().await;
            }
        });
    }
    let all = runtime.spawn(async {
        for _ in 0..20 {
            tokio::task::yield_now().await;
            drop(when_all_async((&REGIONS[0], &REGIONS[1]), |(), ()| true).await.unwrap());
        }
    });
    watched(|| runtime.block_on(all).unwrap());
}

fn two_false_guards_wake_each_other_in_no_evaluation(engine: Engine) {
    let ((a, b), evaluations) = (pair(engine), AtomicU32::new(0));
    let guard = |x: &i64, _: &i64| (evaluations.fetch_add(1, Relaxed), *x < 0).1;
    thread::scope(|threads| {
        threads.spawn(|| drop(when_all((&a, &b), guard)));
        threads.spawn(|| drop(when_all((&b, &a), guard)));
        both_wait(&a, &b, 2);
        let before = evaluations.load(Relaxed);
        for _ in 0..100 {
            assert!(when_all_with((&a, &b), |_, _| false, Options::new().only_if()).is_err());
        }
        assert_eq!(
            when_all_with((&a, &b), |_, _| false, Options::new().timeout(SHORT)).err(),
            Some(Error::Timeout)
        );
        // One of them may have been waiting for the other's test, and had its own still to come.
        assert!(evaluations.load(Relaxed) - before <= 2);
        a.close();
    });
}
on_both_engines!(two_false_guards_wake_each_other_in_no_evaluation);

fn limits_end_a_wait_for_the_guard_and_a_wait_for_a_region(engine: Engine) {
    let (a, b) = pair(engine);
    let fails = |options| when_all_with((&b, &a), |_, _| false, options).err();
    let check = || {
        assert_eq!(fails(Options::new().timeout(Duration::ZERO)), Some(Error::Timeout));
        assert_eq!(fails(Options::new().timeout(SHORT)), Some(Error::Timeout));
        assert_eq!(fails(Options::new().deadline(Instant::now() + SHORT)), Some(Error::Timeout));
        let stop = CancelToken::new();
        thread::scope(|threads| {
            let options = Options::new().token(&stop).timeout(LONG);
            let (a, b) = (&a, &b);
            let call = threads.spawn(move || when_all_with((b, a), |_, _| false, options).err());
            until(|| a.waiting() == 1);
            stop.cancel();
            assert_eq!(call.join().unwrap(), Some(Error::Cancelled));
        });
        assert!(is_idle(&b) && a.waiting() == 0);
    };
    check();
    let _inside = a.enter().unwrap();
    thread::scope(|threads| threads.spawn(check).join().unwrap());
}
on_both_engines!(limits_end_a_wait_for_the_guard_and_a_wait_for_a_region);

fn closing_any_region_ends_the_wait(engine: Engine) {
    for (closed, is_other_held) in [(0, false), (1, false), (0, true), (1, true)] {
        let regions = <[_; 2]>::from(pair(engine));
        let _inside = is_other_held.then(|| regions[1 - closed].enter().unwrap());
        thread::scope(|threads| {
            let call = threads.spawn(|| when_all(regions.each_ref(), |_| false).err());
            until(|| regions[1 - closed].waiting() == 1);
            regions[closed].close();
            assert_eq!(call.join().unwrap(), Some(Error::Closed));
        });
        assert!(is_idle(&regions[closed]));
    }
}
on_both_engines!(closing_any_region_ends_the_wait);

fn misuse_is_an_error_with_nothing_held(engine: Engine) {
    let (a, b) = pair(engine);
    let many: Vec<_> = (0..1025).map(Region::new).collect();
    let many: Vec<_> = many.iter().collect();
    assert_eq!(when_all((&a, &b, &a), |_, _, _| true).err(), Some(Error::Invalid));
    assert_eq!(when_all(&many[..0], |_| true).err(), Some(Error::Invalid));
    assert_eq!(when_all(&many, |_| true).err(), Some(Error::Invalid));
    assert_eq!(when_all(&many[1..], |_| true).unwrap().len(), 1024);

    let inside = a.enter().unwrap();
    assert_eq!(when_all((&b, &a), |_, _| true).err(), Some(Error::Deadlock));
    drop(inside);
    let reading = b.read(|_| true).unwrap();
    assert_eq!(when_all((many[0], &b), |_, _| true).err(), Some(Error::Deadlock));
    drop(reading);
    drop(when_all((&a, &b), |_, _| b.enter().err() == Some(Error::Deadlock)).unwrap());

    let of_task = block_on(when_all_async((&a, &b), |_, _| true)).map(drop);
    assert_eq!(of_task, if engine == Engine::Rem { Err(Error::Unsupported) } else { Ok(()) });
    assert_eq!(block_on(when_all_async((&b, &b), |_, _| true)).err(), Some(Error::Invalid));
    assert!(is_idle(&a) && is_idle(&b) && many.into_iter().all(is_idle));
}
on_both_engines!(misuse_is_an_error_with_nothing_held);

fn a_guard_that_panics_leaves_nothing_held(engine: Engine) {
    let (a, b) = pair(engine);
    thread::scope(|threads| {
        let call =
            threads.spawn(|| drop(when_all((&a, &b), |x, _| *x > 0 && panic!("in a guard"))));
        both_wait(&a, &b, 1);
        *a.enter().unwrap() = 1;
        assert_eq!(call.join().unwrap_err().downcast_ref(), Some(&"in a guard"));
    });
    assert!(is_idle(&a) && is_idle(&b));
}
on_both_engines!(a_guard_that_panics_leaves_nothing_held);

fn it_shows_in_a_dump_and_in_the_counters(engine: Engine) {
    let (a, b) = pair(engine);
    a.configure(Config::new().counters()).unwrap();
    thread::scope(|threads| {
        threads.spawn(|| drop(when_all((&a, &b), |_, y| *y > 0).unwrap()));
        for region in [&a, &b] {
            until(|| region.dump().contains("to enter together with other regions when guard at"));
            assert!(!region.dump().contains("task"));
        }
        *b.enter().unwrap() = 1;
    });
    let counters = a.counters().unwrap();
    assert!(counters.entries == 1 && counters.guard_calls >= 2 && counters.sleeps >= 1);
}
on_both_engines!(it_shows_in_a_dump_and_in_the_counters);

#[test]
fn a_future_that_is_pending_holds_nothing_and_can_be_dropped() {
    watched(|| {
        let (a, b) = pair(Engine::Relay);
        let mut cx = Context::from_waker(Waker::noop());
        let (entered, finished) = (Event::default(), Event::default());
        thread::scope(|threads| {
            threads.spawn(|| {
                let _inside = b.enter().unwrap();
                entered.set();
                finished.wait();
            });
            entered.wait();
            let mut future = pin!(when_all_async((&a, &b), |x, _| *x > 0));
            assert!(future.as_mut().poll(&mut cx).is_pending());
            drop(a.enter_for(Duration::ZERO).unwrap());
            finished.set();
            drop(b.enter().unwrap());
            assert!(future.as_mut().poll(&mut cx).is_pending());
            both_wait(&a, &b, 1);
        });
        assert!(is_idle(&a) && is_idle(&b));
    });
}

#[test]
fn a_task_hears_of_a_change_a_close_and_a_cancellation() {
    watched(|| {
        for ending in [Ok(()), Err(Error::Closed), Err(Error::Cancelled)] {
            let ((a, b), stop) = (pair(Engine::Relay), CancelToken::new());
            // A close has to reach it even while another region is in its way.
            let inside = ending.is_err().then(|| a.enter().unwrap());
            thread::scope(|threads| {
                let future =
                    when_all_async_with((&a, &b), |_, y| *y > 0, Options::new().token(&stop));
                let task = threads.spawn(|| block_on(future).map(drop));
                until(|| b.waiting() == 1);
                match ending {
                    Ok(()) => *b.enter().unwrap() = 1,
                    Err(Error::Closed) => b.close(),
                    Err(_) => stop.cancel(),
                }
                assert_eq!(task.join().unwrap(), ending);
            });
            drop(inside);
            assert!(is_idle(&a) && is_idle(&b));
        }
    });
}

#[test]
fn a_call_that_gives_up_lets_in_the_readers_behind_it() {
    watched(|| {
        let ((a, b), stop) = (pair(Engine::Relay), CancelToken::new());
        let options = Options::new().token(&stop);
        let (is_reading, may_leave) = (Event::default(), Event::default());
        thread::scope(|threads| {
            waiter(threads, &a, || {
                let _reading = a.read(|n| *n > 0).unwrap();
                is_reading.set();
                may_leave.wait();
            });
            let call = threads.spawn(|| when_all_with((&a, &b), |_, _| false, options).err());
            let mut future = Box::pin(when_all_async((&a, &b), |_, _| false));
            until(|| {
                assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
                a.waiting() == 3 && b.waiting() == 2 && !a.is_held()
            });
            *a.enter().unwrap() = 1;
            is_reading.wait();
            drop(future);
            stop.cancel();
            assert_eq!(call.join().unwrap(), Some(Error::Cancelled));
            assert_eq!(*a.read(|_| true).unwrap(), 1);
            may_leave.set();
        });
    });
}

#[test]
fn regions_can_be_moved_and_used_after_their_futures_are_forgotten() {
    watched(|| {
        let (regions, stop) = (Box::new(pair(Engine::Relay)), CancelToken::new());
        let (options, mut cx) = (Options::new().token(&stop), Context::from_waker(Waker::noop()));
        let mut all = when_all_async_with((&regions.0, &regions.1), |_, _| false, options);
        let arms = [&regions.0, &regions.1].map(|it| Arm::new(it, |n| *n < 0, |_| ()));
        let mut any = choose_async(arms, options);
        assert!(Pin::new(&mut all).poll(&mut cx).is_pending());
        assert!(Pin::new(&mut any).poll(&mut cx).is_pending());
        std::mem::forget((all, any));
        drop(stop);

        let (a, b) = { *regions };
        thread::scope(|threads| {
            let call = threads.spawn(|| when_all((&a, &b), |x, y| x + y == 2).map(drop));
            both_wait(&a, &b, 3);
            *a.enter().unwrap() = 1;
            *b.enter().unwrap() = 1;
            assert_eq!(call.join().unwrap(), Ok(()));
        });
    });
}
