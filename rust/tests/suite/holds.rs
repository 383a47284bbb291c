//! A thread knows exactly which regions it holds.

use std::{mem, thread};

use whenlock::raw::{Goal, Identity, Mode, Native, RawOptions, RawRegion, Request, Role, Timeout};
use whenlock::{Condition, Engine, Error, Options, Region};

use crate::random::Random;
use crate::support::{Event, SHORT, watched};

/// Runs `test` while another thread reads `region`.
fn beside_a_reader(region: &Region<u32>, test: impl FnOnce()) {
    let (inside, done) = (Event::default(), Event::default());
    thread::scope(|threads| {
        threads.spawn(|| {
            let _held = region.read(|_| true).unwrap();
            inside.set();
            done.wait();
        });
        inside.wait();
        test();
        done.set();
    });
}

#[test]
fn reads_are_known_for_any_number_of_regions_in_any_order() {
    let regions: Vec<_> = (0..100).map(Region::new).collect();
    let mut holds: Vec<_> = regions.iter().map(|_| None).collect();
    let mut random = Random(12);
    watched(|| {
        beside_a_reader(&regions[0], || {
            for step in 0..4000 {
                // Phases of mostly entering and mostly leaving cross the in-place limit both ways.
                let (which, filling) = (random.below(100) as usize, step / 500 % 2 == 0);
                if holds[which].is_some() {
                    assert_eq!(regions[which].read(|_| true).err(), Some(Error::Deadlock));
                    assert_eq!(regions[which].enter().err(), Some(Error::Deadlock));
                }
                holds[which] = None;
                holds[which] = filling.then(|| regions[which].read(|_| true).unwrap());
                for (region, hold) in regions.iter().zip(&holds) {
                    assert_eq!(region.is_held_by_me(), hold.is_some());
                }
            }
        })
    });
}

#[test]
fn a_reader_of_many_regions_can_wait_from_inside_the_last() {
    let regions: Vec<_> = (0..40).map(Region::new).collect();
    watched(|| {
        let mut holds: Vec<_> =
            regions.iter().map(|region| region.read(|_| true).unwrap()).collect();
        assert_eq!(holds[39].wait_for(|_| false, SHORT), Err(Error::Timeout));
        assert!(regions[39].is_held_by_me());
    });
    assert!(regions.iter().all(|region| !region.is_held()));
}

#[test]
fn a_read_that_never_ended_says_nothing_of_the_next_region_in_that_memory() {
    for other_reads in [0, 20] {
        let others: Vec<_> = (0..other_reads).map(Region::new).collect();
        let _holds: Vec<_> = others.iter().map(|region| region.read(|_| true).unwrap()).collect();
        let mut region = Region::new(0);
        watched(|| {
            for _ in 0..40 {
                mem::forget(region.read(|_| true).unwrap());
                region = Region::new(0);
                beside_a_reader(&region, || {
                    assert!(!region.is_held_by_me());
                    assert_eq!(region.enter_for(SHORT / 100).err(), Some(Error::Timeout));
                    drop(region.read(|_| true).unwrap());
                    assert!(!region.is_held_by_me());
                });
            }
        });
    }
}

#[test]
fn leaving_for_a_task_keeps_the_threads_own_read() {
    let region = Region::new(0);
    watched(|| {
        let entry = region.read_async_with(Condition::always(), Options::new());
        let of_task = futures_executor::block_on(entry).unwrap();
        let mut own = region.read(|_| true).unwrap();
        drop(of_task);
        assert!(region.is_held_by_me());
        assert_eq!(own.wait(|_| true), Ok(()));
    });
    assert!(!region.is_held());
}

struct Unguarded;

// SAFETY: there is nothing to evaluate.
unsafe impl Request for Unguarded {
    fn goal(&self) -> Goal {
        Goal::Always
    }

    unsafe fn evaluate(&self) -> Option<i64> {
        None
    }

    fn identity(&self) -> Identity {
        [0; 3]
    }
}

/// Only the bindings move holds, so this uses the layer that they do.
#[test]
fn another_thread_can_take_a_hold_over_and_end_it() {
    for (engine, mode) in
        [(Engine::Relay, Mode::Write), (Engine::Relay, Mode::Read), (Engine::Rem, Mode::Write)]
    {
        let region = RawRegion::new(engine);
        let options = RawOptions { mode, ..RawOptions::within(Timeout::NEVER) };
        // SAFETY: the request suits any region, and the hold is left once, by its last holder.
        watched(|| unsafe {
            assert!(region.enter(&Unguarded, Role::Entered, options, &Native).is_ok());
            let mut hold = region.make_movable(mode);
            assert_eq!(region.my_hold(), Some((mode, Role::Entered)));
            let (taken, seen) = (Event::default(), Event::default());
            thread::scope(|threads| {
                threads.spawn(|| {
                    assert_eq!(region.take_over(&mut hold), Ok(()));
                    taken.set();
                    seen.wait();
                    assert_eq!(region.my_hold(), Some((mode, Role::Entered)));
                    assert!(region.leave(mode, &Native));
                });
                taken.wait();
                assert_eq!((region.is_held(), region.my_hold()), (true, None));
                seen.set();
            });
        });
        assert!(!region.is_held());
    }
}
