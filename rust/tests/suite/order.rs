//! Who goes next, case by case. Futures are polled by hand, so that each loses exactly when it is meant to.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::mpsc;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures_executor::block_on;
use whenlock::{
    Arm, CancelToken, Condition, Config, Engine, Error, Options, Region, choose, choose_async,
    when_all, when_all_async_with,
};

use crate::by_hand::{Task, woken};
use crate::support::{Event, SHORT, is_idle, until, waiter, watched};

const QUEUED: Options<'static> = Options::new().queued();
/// More than the doublings of a lease that fit into a test.
const FEW: usize = 20;

type Pool = Region<i64>;
type Client<'r> = Task<'r, Result<(), Error>>;

fn has_permit(free: &i64) -> bool {
    *free > 0
}

async fn take(pool: &Pool, options: Options<'_>) -> Result<(), Error> {
    pool.when_async_with(Condition::guard(has_permit), options).await.map(|mut free| *free -= 1)
}

fn give(pool: &Pool) {
    *pool.enter().unwrap() += 1;
}

/// A queued client for each kind of wait.
fn each_wait<'r>(pool: &'r Pool, other: &'r Pool) -> [Client<'r>; 3] {
    let arms = [pool, other].map(|it| Arm::new(it, has_permit, |free: &mut i64| *free -= 1));
    let both = when_all_async_with((pool, other), |free, _| has_permit(free), QUEUED);
    [
        Task::new(take(pool, QUEUED)),
        Task::new(async { choose_async(arms, QUEUED).await.map(drop) }),
        Task::new(async { both.await.map(|(mut free, _)| *free -= 1) }),
    ]
}

/// A client that has lost, and is back in line.
fn overdue<'r>(pool: &'r Pool, options: Options<'r>) -> Client<'r> {
    let mut client = Task::waiting(take(pool, options));
    give(pool);
    *pool.enter().unwrap() -= 1;
    assert!(client.poll().is_pending());
    client
}

#[test]
fn a_task_that_found_its_guard_false_again_has_its_next_chance_kept() {
    let (pool, other) = (Pool::new(0), Pool::new(0));
    for mut client in each_wait(&pool, &other) {
        assert!(client.poll().is_pending());
        let is_served = (0..FEW).any(|_| {
            give(&pool);
            // It is of another executor, and always comes first.
            let mut hog = Task::new(take(&pool, Options::new()));
            (hog.poll(), client.run()) == (Poll::Pending, Some(Ok(())))
        });
        assert!(is_served && is_idle(&pool) && is_idle(&other));
    }
}

#[test]
fn a_task_goes_behind_a_woken_one_of_its_executor_that_wants_the_same() {
    for options in [Options::new(), QUEUED] {
        let pool = Pool::new(0);
        let mut clients: Vec<_> = (0..5).map(|_| Task::waiting(take(&pool, options))).collect();
        for _ in 0..50 {
            give(&pool);
            clients.push(Task::waiting(take(&pool, options)));
            clients.remove(0).enter();
        }
    }
}

#[test]
fn each_permit_that_comes_back_wakes_one_more_task() {
    let pool = Pool::new(0);
    let mut clients: Vec<_> = (0..9).map(|_| Task::waiting(take(&pool, QUEUED))).collect();
    for _ in 0..3 {
        *Task::new(pool.when_async_with(Condition::always(), QUEUED)).enter() += 1;
    }
    for left in (0..3).rev() {
        assert_eq!(woken(&clients), Vec::from_iter(0..=left));
        clients.remove(0).enter();
    }
    assert_eq!(woken(&clients), []);
}

#[test]
fn a_thread_that_polls_tasks_never_waits_for_one() {
    let pool = Pool::fair(0);
    let client = overdue(&pool, QUEUED);
    give(&pool);
    assert!(pool.enter_for(Duration::ZERO).is_ok());
    thread::scope(|threads| {
        let try_to_enter = || pool.enter_for(Duration::ZERO).map(drop);
        let worker = threads.spawn(move || (block_on(take(&Pool::new(1), QUEUED)), try_to_enter()));
        assert_eq!(worker.join().unwrap(), (Ok(()), Ok(())));
        assert_eq!(threads.spawn(try_to_enter).join().unwrap(), Err(Error::Timeout));
    });
    client.enter();
}

#[test]
fn a_thread_that_has_polled_a_task_once_does_not_starve_those_of_other_threads() {
    let pool = &Pool::new(0);
    let mut client = Task::waiting(take(pool, QUEUED));
    let ((ask, rounds), (tell, results)) = (mpsc::channel(), mpsc::channel());
    watched(|| {
        thread::scope(|threads| {
            threads.spawn(move || {
                block_on(take(&Pool::new(1), QUEUED)).unwrap();
                for () in rounds {
                    give(pool);
                    let taken = pool.when_for(has_permit, Duration::ZERO).map(|mut it| *it -= 1);
                    tell.send(taken.is_ok()).unwrap();
                }
            });
            let mut is_served = move |_| {
                ask.send(()).unwrap();
                let was_passed = results.recv().unwrap();
                assert_eq!(client.poll().is_pending(), was_passed);
                !was_passed
            };
            assert!((0..3 * FEW).any(&mut is_served));
        });
    });
}

#[test]
fn a_claim_that_is_never_used_holds_up_no_sleeper_and_no_newcomer_for_good() {
    for (pool, comes_first) in [(Pool::new(0), true), (Pool::new(0), false), (Pool::fair(0), true)]
    {
        let _never_polled = overdue(&pool, QUEUED);
        watched(|| {
            thread::scope(|threads| {
                let take_both_ways = || {
                    let future = threads.spawn(|| block_on(take(&pool, Options::new())));
                    [future, threads.spawn(|| pool.delegate(has_permit, |free| *free -= 1))]
                };
                let early = comes_first.then(take_both_ways);
                until(|| !comes_first || pool.waiting() == 3);
                *pool.enter().unwrap() += 2;
                let calls = early.unwrap_or_else(take_both_ways);
                assert_eq!(calls.map(|call| call.join().unwrap()), [Ok(()); 2]);
            });
        });
    }
}

#[test]
fn futures_that_are_never_polled_hold_up_no_other_future_for_good() {
    for pool in [Pool::new(0), Pool::fair(0)] {
        let _never_polled = [(); 5000].map(|()| Task::waiting(take(&pool, Options::new())));
        watched(|| {
            thread::scope(|threads| {
                let sleeper = waiter(threads, &pool, || block_on(take(&pool, Options::new())));
                give(&pool);
                assert_eq!(sleeper.join().unwrap(), Ok(()));
            });
        });
    }
}

#[test]
fn a_future_that_comes_after_the_watchdog_has_given_up_is_not_held_up() {
    let pool = Pool::new(0);
    let never_polled = [(); 2].map(|()| Task::waiting(take(&pool, Options::new())));
    give(&pool);
    watched(|| {
        until(|| never_polled[1].is_woken());
        assert_eq!(block_on(take(&pool, Options::new())), Ok(()));
    });
}

#[test]
fn in_a_fair_region_a_waiter_that_gives_up_passes_its_turn_on() {
    let (pool, token) = (Pool::fair(0), CancelToken::new());
    let options = [QUEUED, QUEUED.token(&token), QUEUED, QUEUED];
    let mut clients = Vec::from(options.map(|options| Task::waiting(take(&pool, options))));
    give(&pool);
    assert_eq!(woken(&clients), [0]);
    clients.remove(0);
    assert_eq!(woken(&clients), [0]);
    token.cancel();
    assert_eq!(clients.remove(0).poll(), Poll::Ready(Err(Error::Cancelled)));
    assert_eq!(woken(&clients), [0]);
    clients.remove(0).enter();
}

#[test]
fn in_a_fair_region_readers_and_writers_share_the_line() {
    let (region, log) = (&Region::fair(false), &Region::new(String::new()));
    let note = |name| log.enter().unwrap().push(name);
    watched(|| {
        thread::scope(|threads| {
            for name in "rrWrWWrr".chars() {
                waiter(threads, region, move || match name {
                    'r' => region.read(|open| *open).map(|_inside| note(name)),
                    _ => region.when(|open| *open).map(|_inside| note(name)),
                });
            }
            *region.enter().unwrap() = true;
        });
    });
    assert_eq!(*log.enter().unwrap(), "rrWrWWrr");
}

#[test]
fn a_fair_turnstile_lets_a_large_request_through_among_small_ones() {
    let (turnstile, pool, done) = (Region::fair(()), Pool::new(5), AtomicBool::new(false));
    let borrow = |count| {
        let head_of_line = turnstile.enter().unwrap();
        let enough = Condition::at_least(|free| *free, count);
        *pool.when_with(enough, Options::new().nested()).unwrap() -= count;
        drop(head_of_line);
        thread::yield_now();
        *pool.enter().unwrap() += count;
    };
    watched(|| {
        thread::scope(|threads| {
            for _ in 0..8 {
                threads.spawn(|| {
                    while !done.load(SeqCst) {
                        borrow(1);
                    }
                });
            }
            (0..50).for_each(|_| borrow(5));
            done.store(true, SeqCst);
        });
    });
    assert_eq!(pool.into_inner(), 5);
}

#[test]
fn when_all_keeps_readers_out_only_while_its_guard_is_true() {
    let (table, jobs) = (Pool::new(0), Pool::new(0));
    let read = || Task::new(table.read_async_with(Condition::always(), QUEUED));
    let mut call = Task::waiting(when_all_async_with((&table, &jobs), |_, it| *it > 0, QUEUED));
    let reader = read().enter();
    for level in [0, 1, 0, 0, 1] {
        *jobs.enter().unwrap() = level;
        watched(|| until(|| call.is_woken()));
        assert!(call.run().is_none());
        assert_eq!(read().poll().is_ready(), level == 0);
    }
    drop(reader);
    assert!(call.run().is_some());
}

#[test]
fn when_all_gets_in_beside_readers_that_overlap() {
    let (table, other) = (&Pool::new(0), &Pool::new(0));
    let read = || Task::new(table.read_async_with(Condition::always(), QUEUED));
    watched(|| {
        let mut reader = read().enter();
        thread::scope(|threads| {
            let call = threads.spawn(|| when_all((table, other), |_, _| true).map(drop));
            while let Poll::Ready(next) = read().poll() {
                reader = next.unwrap();
            }
            drop(reader);
            assert_eq!(call.join().unwrap(), Ok(()));
        });
    });
}

#[test]
fn a_guard_of_a_choice_may_enter_the_region_that_is_chosen() {
    let (jobs, control) = (Pool::new(0), Pool::new(0));
    let (is_in_guard, leaver) = (Event::default(), thread::current().id());
    let consults_control = |_: &i64| {
        if thread::current().id() == leaver && !is_in_guard.is_set() {
            is_in_guard.set();
            until(|| jobs.waiting() == 0);
        }
        control.enter().is_err()
    };
    watched(|| {
        thread::scope(|threads| {
            let arms =
                (Arm::new(&jobs, consults_control, |_| ()), Arm::new(&control, has_permit, |_| ()));
            let call = threads.spawn(|| choose(arms, Options::new()));
            threads.spawn(|| (is_in_guard.wait(), give(&control)));
            until(|| jobs.waiting() == 1 && control.waiting() == 1);
            while !is_in_guard.is_set() {
                drop(jobs.enter());
            }
            assert_eq!(call.join().unwrap(), Ok((1, ())));
        });
    });
}

#[test]
fn a_choice_hears_of_a_guards_panic_though_another_arm_is_ready() {
    for _ in 0..20 {
        let (broken, sound) = (Pool::new(0), Pool::new(0));
        let panics = |free: &i64| *free > 0 && std::panic::resume_unwind(Box::new("ours"));
        let arms = (Arm::new(&broken, panics, |_| ()), Arm::new(&sound, has_permit, |_| ()));
        let mut call = Task::waiting(choose_async(arms, QUEUED));
        [&broken, &sound].into_iter().for_each(give);
        let polled = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call.poll()));
        assert_eq!(polled.unwrap_err().downcast_ref(), Some(&"ours"));
        assert!(is_idle(&broken) && is_idle(&sound));
    }
}

#[test]
fn a_choice_serves_an_arm_that_readers_or_tasks_keep_busy() {
    for is_future in [false, true] {
        let (pools, done) = ([Pool::new(i64::MAX), Pool::new(i64::MAX)], AtomicBool::new(false));
        let arms = || pools.each_ref().map(|it| Arm::new(it, has_permit, |_: &mut i64| ()));
        watched(|| {
            thread::scope(|threads| {
                for _ in 0..4 {
                    threads.spawn(|| {
                        while !done.load(SeqCst) {
                            let _inside = pools[0].read(|_| true).unwrap();
                            thread::sleep(Duration::from_millis(3));
                        }
                    });
                }
                until(|| pools[0].is_held());
                until(|| match is_future {
                    true => block_on(choose_async(arms(), Options::new())) == Ok((0, ())),
                    false => choose(arms(), Options::new()) == Ok((0, ())),
                });
                done.store(true, SeqCst);
            });
        });
    }
}

#[test]
fn the_last_reader_tests_one_guard_however_many_writers_came_meanwhile() {
    static TESTS: AtomicU32 = AtomicU32::new(0);
    let counted = |(): &()| TESTS.fetch_add(1, SeqCst) < u32::MAX;
    let tests = [100, 10_000].map(|count| {
        let region = Region::new(());
        let reader = Task::new(region.read_async_with(Condition::always(), QUEUED)).enter();
        let write = |_| Task::waiting(region.when_async_with(Condition::guard(counted), QUEUED));
        let writers: Vec<_> = (0..count).map(write).collect();
        TESTS.store(0, SeqCst);
        drop(reader);
        (TESTS.load(SeqCst), woken(&writers))
    });
    assert_eq!(tests, [(1, vec![0]), (1, vec![0])]);
}

#[test]
fn when_all_tries_again_once_a_rem_region_that_was_only_looked_at_is_free() {
    for (first, second) in [(0, 1), (1, 0)] {
        let pair = [(); 2].map(|()| Region::with_engine(0, Engine::Rem));
        let (changed, looked_at) = (&pair[first], &pair[second]);
        changed.configure(Config::new().counters()).unwrap();
        let sleeps = || changed.counters().unwrap().sleeps;
        watched(|| {
            thread::scope(|threads| {
                let call =
                    threads.spawn(|| when_all((changed, looked_at), |it, _| *it > 0).is_ok());
                until(|| pair.iter().all(|region| region.waiting() == 1 && !region.is_held()));
                let slept = sleeps();
                let has_call_come = |_: &i64| {
                    thread::scope(|threads| threads.spawn(|| give(changed)).join().unwrap());
                    until(|| sleeps() > slept);
                    false
                };
                assert_eq!(looked_at.enter_if(has_call_come).err(), Some(Error::GuardFalse));
                assert!(call.join().unwrap());
            });
        });
    }
}

#[test]
fn a_stalled_choice_that_is_woken_twice_holds_up_no_other_future_for_good() {
    let (pool, other) = (Pool::new(0), Pool::new(0));
    let arms = [&pool, &other].map(|it| Arm::new(it, has_permit, |_: &mut i64| ()));
    let _never_polled = Task::waiting(choose_async(arms, Options::new()));
    watched(|| {
        thread::scope(|threads| {
            let sleeper = waiter(threads, &pool, || block_on(take(&pool, Options::new())));
            give(&other);
            // The second wake-up comes while the watchdog is timing the first.
            assert!(pool.when_for(has_permit, Duration::from_millis(30)).is_err());
            give(&pool);
            assert_eq!(sleeper.join().unwrap(), Ok(()));
        });
    });
}

#[test]
fn a_thread_that_ends_the_claim_of_a_stalled_future_leaves_no_older_future_behind() {
    let pool = Pool::fair(0);
    watched(|| {
        thread::scope(|threads| {
            let older = waiter(threads, &pool, || block_on(pool.when_async(|it| *it == 2)).is_ok());
            let _never_polled = Task::waiting(take(&pool, Options::new()));
            threads.spawn(|| (give(&pool), give(&pool)));
            assert!(older.join().unwrap());
        });
    });
}

#[test]
fn a_choice_that_gives_up_waits_for_no_guard_but_its_own() {
    let (pool, token) = (&Pool::new(0), &CancelToken::new());
    let (has_returned, is_armed) = (&Event::default(), &AtomicBool::new(false));
    let leaver = thread::current().id();
    let is_tested_by_leaver = move || is_armed.load(SeqCst) && thread::current().id() == leaver;
    let cancels = move |_: &i64| {
        if is_tested_by_leaver() {
            token.cancel();
            // Nothing shows that the choice is waiting for this guard. If it is not yet, it need not.
            thread::sleep(SHORT);
        }
        false
    };
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, pool, move || {
                let ending = choose([Arm::new(pool, cancels, |_| ())], Options::new().token(token));
                assert_eq!(ending, Err(Error::Cancelled));
                has_returned.set();
            });
            let outwaits_choice = move |free: &i64| *free > 0 && (has_returned.wait(), true).1;
            waiter(threads, pool, move || pool.when(outwaits_choice).map(drop).unwrap());
            is_armed.store(true, SeqCst);
            give(pool);
        });
    });
}
