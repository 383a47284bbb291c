//! Read mode.

use std::sync::Barrier;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use whenlock::{CancelToken, Condition, Engine, Error, Options, Region};

use crate::random::Random;
use crate::support::{SHORT, until, waiter, watched};

#[test]
fn readers_that_become_eligible_enter_together() {
    let (region, all_inside) = (&Region::new(0), &Barrier::new(6));
    watched(|| {
        thread::scope(|threads| {
            for reader in 0..6 {
                waiter(threads, region, move || {
                    let _held = match reader % 3 {
                        0 => region.read(|n| *n > 0),
                        1 => region.read(move |n| *n > reader),
                        _ => region.read_with(Condition::at_least(|n| *n, reader), Options::new()),
                    };
                    all_inside.wait();
                });
            }
            *region.enter().unwrap() = 9;
        })
    });
    assert!(!region.is_held());
}

#[test]
fn an_eligible_writer_keeps_new_readers_out_until_it_gives_up() {
    let (region, token) = (Region::new(()), CancelToken::new());
    watched(|| {
        thread::scope(|threads| {
            let _reading = region.read(|()| true).unwrap();
            let writer = threads.spawn(|| {
                region.when_with(Condition::always(), Options::new().token(&token)).err()
            });
            until(|| region.waiting() == 1);
            let reader = threads.spawn(|| region.read(|()| true).is_ok());
            until(|| region.waiting() == 2);
            token.cancel();
            assert_eq!(writer.join().unwrap(), Some(Error::Cancelled));
            assert!(reader.join().unwrap());
        })
    });
}

#[test]
fn a_readers_exit_tests_no_guard() {
    let (region, calls) = (Region::new(false), AtomicU32::new(0));
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, &region, || {
                region.when(|open| calls.fetch_add(1, Relaxed) < u32::MAX && *open).is_ok()
            });
            let before = calls.load(Relaxed);
            for _ in 0..100 {
                drop(region.read(|_| true).unwrap());
            }
            assert_eq!(calls.load(Relaxed), before);
            *region.enter().unwrap() = true;
        })
    });
}

#[test]
fn neither_side_starves() {
    for hogs_read in [true, false] {
        let (region, entries) = (&Region::new(()), &AtomicU32::new(0));
        let visit = |reads: bool| {
            let dwell = || thread::sleep(Duration::from_micros(200));
            if reads {
                region.read(|()| true).map(|_held| dwell())
            } else {
                region.enter().map(|_held| dwell())
            }
        };
        watched(|| {
            thread::scope(|threads| {
                for _ in 0..4 {
                    threads.spawn(|| {
                        while visit(hogs_read).is_ok() {
                            entries.fetch_add(1, Relaxed);
                        }
                    });
                }
                until(|| entries.load(Relaxed) > 20);
                assert!((0..10).all(|_| visit(!hogs_read).is_ok()));
                region.close();
            })
        });
    }
}

#[test]
fn readers_never_see_half_a_write() {
    let pair = &Region::new((0u64, 0u64));
    let writes = &AtomicU32::new(0);
    watched(|| {
        thread::scope(|threads| {
            for seed in 0..6 {
                threads.spawn(move || {
                    let mut random = Random(seed);
                    for _ in 0..3000 {
                        let limit = [Duration::MAX, Duration::from_micros(random.below(50))]
                            [random.below(2) as usize];
                        let options = Options::new().timeout(limit);
                        if random.below(4) > 0 {
                            let Ok(mut held) = pair.read_with(Condition::always(), options) else {
                                continue;
                            };
                            let before = *held;
                            thread::yield_now();
                            assert!(*held == before && before.0 == before.1);
                            if random.below(16) == 0 {
                                let _ = held.wait_for(|pair| *pair != before, SHORT / 100);
                            }
                        } else if let Ok(mut held) = pair.when_with(Condition::always(), options) {
                            held.0 += 1;
                            thread::yield_now();
                            held.1 += 1;
                            writes.fetch_add(1, Relaxed);
                        }
                    }
                });
            }
        })
    });
    assert_eq!(pair.enter().unwrap().1, writes.load(Relaxed).into());
}

#[test]
fn upgrading_and_reading_twice_are_errors() {
    let region = Region::new(());
    watched(|| {
        let held = region.read(|()| true).unwrap();
        assert!(region.is_held_by_me());
        assert_eq!(region.enter().err(), Some(Error::Deadlock));
        assert_eq!(region.read(|()| true).err(), Some(Error::Deadlock));
        drop(held);
        let _held = region.enter().unwrap();
        assert_eq!(region.read(|()| true).err(), Some(Error::Deadlock));
    });
}

#[test]
fn rem_refuses_read_mode() {
    let region = Region::with_engine((), Engine::Rem);
    assert_eq!(region.read(|()| true).err(), Some(Error::Unsupported));
    assert!(!region.is_held());
}
