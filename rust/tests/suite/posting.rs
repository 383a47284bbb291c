//! Bodies that are posted, and never wait.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Barrier};
use std::thread;

use futures_executor::block_on;
use whenlock::{Condition, Config, Engine, Error, Options, Region};

use crate::by_hand::Task;
use crate::support::{is_idle, until, waiter, watched};

const QUEUED: Options<'static> = Options::new().queued();

type Log = Region<String>;

fn both_kinds() -> [Log; 2] {
    [Log::new(String::new()), Log::fair(String::new())]
}

fn post(log: &Log, letter: char) {
    log.post(move |log| log.push(letter)).unwrap();
}

/// Posts a body that can be seen to have run without entering, which would itself run it.
fn post_flag<T>(region: &Region<T>) -> Arc<AtomicBool> {
    let has_run = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&has_run);
    region.post(move |_| flag.store(true, SeqCst)).unwrap();
    has_run
}

async fn write_after(log: &Log, wanted: char, letter: char) -> Result<(), Error> {
    let has_it = Condition::guard(move |log: &String| log.contains(wanted));
    log.when_async_with(has_it, QUEUED).await.map(|mut log| log.push(letter))
}

#[test]
fn a_post_runs_at_once_in_a_free_region_even_a_closed_one() {
    for log in both_kinds() {
        assert!(post_flag(&log).load(SeqCst));
        log.close();
        post(&log, 'a');
        assert_eq!(log.into_inner(), "a");
    }
}

#[test]
fn a_leaver_runs_every_post_in_order_whoever_made_it() {
    for log in both_kinds() {
        let inside = log.enter().unwrap();
        post(&log, 'a');
        thread::scope(|threads| _ = threads.spawn(|| (0..1000).for_each(|_| post(&log, 'b'))));
        log.close();
        post(&log, 'c');
        assert_eq!(*inside, "");
        drop(inside);
        assert_eq!(log.into_inner(), format!("a{}c", "b".repeat(1000)));
    }
}

#[test]
fn a_post_may_come_from_a_guard_or_from_another_post() {
    static LOG: Log = Log::new(String::new());
    let posts_once = |log: &String| !log.is_empty() || LOG.post(|_| post(&LOG, 'a')).is_err();
    watched(|| assert_eq!(*LOG.when(posts_once).unwrap(), "a"));
}

#[test]
fn a_post_from_a_guard_wakes_a_waiter_though_no_other_body_has_run() {
    let log = &Log::default();
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, log, || log.when(|it| !it.is_empty()).is_ok());
            assert!(log.enter_if(|_| (post(log, 'p'), false).1).is_err());
        });
    });
}

#[test]
fn posts_run_before_the_waiters_are_tested_and_wake_them() {
    let log = &Log::default();
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, log, || log.delegate(|it| !it.is_empty(), |it| it.push('w')));
            waiter(threads, log, || log.when(|it| it.contains('w')).unwrap().push('x'));
            let mut inside = log.enter().unwrap();
            inside.push('h');
            post(log, 'p');
        });
    });
    assert_eq!(*log.enter().unwrap(), "hpwx");
}

#[test]
fn the_last_reader_runs_a_post_and_no_new_reader_comes_before_it() {
    for log in both_kinds() {
        let read = || Task::new(log.read_async_with(Condition::always(), QUEUED));
        let readers = [read().enter(), read().enter()];
        post(&log, 'a');
        let mut late = read();
        assert!(late.poll().is_pending());
        drop(readers);
        assert_eq!(*late.run().unwrap().unwrap(), "a");
    }
}

#[test]
fn in_a_fair_region_a_post_takes_its_place_in_the_line() {
    let log = &Log::fair(String::new());
    watched(|| {
        thread::scope(|threads| {
            let inside = log.enter().unwrap();
            for (ahead, (call, posted)) in (1..).zip([('A', 'a'), ('B', 'b'), ('C', 'c')]) {
                threads.spawn(move || match call {
                    'B' => block_on(log.when_async(|_| true)).unwrap().push(call),
                    _ => log.enter().unwrap().push(call),
                });
                until(|| log.waiting() == ahead);
                post(log, posted);
            }
            drop(inside);
        });
    });
    assert_eq!(*log.enter().unwrap(), "AaBbCc");
}

#[test]
fn in_a_fair_region_no_waiter_misses_the_state_between_two_posts() {
    let level = &Region::fair(0);
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, level, || level.when(|it| *it == 1).is_ok());
            let _inside = level.enter().unwrap();
            (0..2).for_each(|_| level.post(|it| *it += 1).unwrap());
        });
    });
}

/// A fair region that is kept for a task, with a post behind that.
fn post_behind_a_task(log: &Log) -> (Task<'_, Result<(), Error>>, Arc<AtomicBool>) {
    let task = Task::waiting(write_after(log, 'h', 't'));
    log.enter().unwrap().push('h');
    let has_run = post_flag(log);
    assert!(task.is_woken() && !has_run.load(SeqCst));
    (task, has_run)
}

#[test]
fn a_post_behind_a_task_runs_however_that_task_ends() {
    for ending in ["enters", "is dropped", "is closed out", "is closed out, and dropped"] {
        let log = Log::fair(String::new());
        let (mut task, has_run) = post_behind_a_task(&log);
        match ending {
            "enters" => assert_eq!(task.run(), Some(Ok(()))),
            "is closed out" => (log.close(), assert_eq!(task.run(), Some(Err(Error::Closed)))).1,
            "is dropped" => {}
            _ => log.close(),
        }
        drop(task);
        assert!(has_run.load(SeqCst) && is_idle(&log), "the task {ending}");
    }
}

#[test]
fn a_caller_that_goes_ahead_of_a_task_still_comes_after_its_own_posts() {
    let log = Log::fair(String::new());
    let (_task, _) = post_behind_a_task(&log);
    post(&log, 'p');
    watched(|| assert_eq!(*log.read(|_| true).unwrap(), "hp"));
}

#[test]
fn a_task_that_is_never_polled_does_not_keep_a_post_from_an_older_waiter() {
    let log = &Log::fair(String::new());
    watched(|| {
        thread::scope(|threads| {
            let older = waiter(threads, log, || log.when(|it| it.contains('p')).is_ok());
            let _never_polled = post_behind_a_task(log);
            post(log, 'p');
            assert!(older.join().unwrap());
        });
    });
}

#[test]
fn a_stream_of_posts_starves_neither_a_thread_nor_a_task() {
    let (level, done) = (&Region::new(0u64), &AtomicBool::new(false));
    let is_rare = |level: &u64| level % 2 == 1;
    watched(|| {
        thread::scope(|threads| {
            threads.spawn(|| {
                while !done.load(SeqCst) {
                    level.post(|it| *it += 1).unwrap();
                }
            });
            for _ in 0..20 {
                drop(level.when(is_rare).unwrap());
                drop(block_on(level.when_async(is_rare)).unwrap());
            }
            done.store(true, SeqCst);
        });
    });
}

#[test]
fn a_leaver_leaves_posts_that_keep_coming_to_a_waiter_of_any_kind() {
    static IS_OPEN: Region<bool> = Region::new(false);
    fn again(is_open: &mut bool) {
        _ = is_open.then(|| IS_OPEN.post(again));
    }
    let ways: [fn() -> Result<(), Error>; 3] = [
        || IS_OPEN.when(|it| *it).map(|mut it| *it = false),
        || block_on(IS_OPEN.when_async(|it| *it)).map(|mut it| *it = false),
        || {
            // If it runs its own body it is the next leaver, and has nobody to leave the posts to.
            let me = thread::current().id();
            IS_OPEN.delegate(|it| *it, |it| *it = thread::current().id() != me)?;
            IS_OPEN.post(|it| *it = false)
        },
    ];
    for way in ways {
        watched(|| {
            thread::scope(|threads| {
                waiter(threads, &IS_OPEN, way);
                IS_OPEN.post(|it| (*it = true, again(it)).1).unwrap();
            });
        });
        assert!(is_idle(&IS_OPEN));
    }
}

#[test]
fn each_callers_posts_come_in_order_and_before_its_next_entry() {
    const THREADS: usize = 4;
    for region in [Region::new([0; THREADS]), Region::fair([0; THREADS])] {
        let (region, start) = (&region, &Barrier::new(THREADS));
        let work = move |me: usize| {
            start.wait();
            for count in 1..=3000 {
                region.post(move |it| it[me] += i32::from(it[me] == count - 1)).unwrap();
                match count % 9 {
                    0 => assert_eq!(region.enter().unwrap()[me], count),
                    3 => assert_eq!(region.read(|_| true).unwrap()[me], count),
                    5 => assert_eq!(region.delegate(|_| true, |it| it[me]), Ok(count)),
                    7 => assert_eq!(block_on(region.when_async(|_| true)).unwrap()[me], count),
                    _ => {}
                }
            }
        };
        watched(|| {
            thread::scope(|threads| (0..THREADS).for_each(|me| _ = threads.spawn(move || work(me))))
        });
        assert!(is_idle(region));
    }
}

#[test]
fn a_posts_panic_or_broken_invariant_reaches_nobody_else() {
    static TESTS: AtomicU32 = AtomicU32::new(0);
    let level = Region::new(0);
    let is_even = |it: &i32| TESTS.fetch_add(1, SeqCst) < u32::MAX && it % 2 == 0;
    level.configure(Config::new().counters().invariant(is_even)).unwrap();
    let inside = level.enter().unwrap();
    level.post(|_| std::panic::resume_unwind(Box::new(()))).unwrap();
    (0..2).for_each(|_| level.post(|it| *it += 1).unwrap());
    drop(inside);
    assert_eq!((TESTS.load(SeqCst), level.counters().unwrap().entries), (4, 4));
    assert_eq!(level.into_inner(), 2);
}

#[test]
fn rem_refuses_a_post_and_drops_its_body() {
    let (region, captured) = (Region::with_engine(0, Engine::Rem), Arc::new(1));
    let body = Arc::clone(&captured);
    assert_eq!(region.post(move |it| *it = *body), Err(Error::Unsupported));
    assert_eq!((Arc::strong_count(&captured), region.into_inner()), (1, 0));
}
