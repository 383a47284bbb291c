//! Shared regions through the Rust API. The C tests kill processes at every instruction.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use whenlock::{Condition, Error, Field, Options, SharedHeld, SharedRegion};

use crate::support::{SHORT, until, watched};

/// Two handles on one region, at different addresses, with its name already removed.
fn two_handles(test: &str) -> [SharedRegion; 2] {
    let name = format!("whenlock-test-{test}-{}", std::process::id());
    let handles = [SharedRegion::create(&name, 2).unwrap(), SharedRegion::open(&name).unwrap()];
    assert_eq!(SharedRegion::create(&name, 3).unwrap_err().kind(), ErrorKind::InvalidData);
    SharedRegion::unlink(&name).unwrap();
    assert_eq!(SharedRegion::open(&name).unwrap_err().kind(), ErrorKind::NotFound);
    handles
}

fn read(region: &SharedRegion) -> Result<Vec<u8>, Error> {
    region.run(|_| true, |bytes| bytes.to_vec())
}

#[test]
fn one_handle_drains_what_another_has_closed() {
    let [first, second] = &two_handles("drain");
    let tests = &AtomicI32::new(0);
    let has_item = |bytes: &[u8]| tests.fetch_add(1, Relaxed) >= 0 && bytes[0] > 0;
    let take = |region: &SharedRegion| region.run(has_item, |bytes| bytes[0] -= 1);
    watched(|| {
        thread::scope(|threads| {
            let calls = [(); 3].map(|()| threads.spawn(|| take(second)));
            until(|| tests.load(Relaxed) >= 3);
            first.run(|_| true, |bytes| (bytes[0] = 2, first.close_and_drain())).unwrap();
            let mut results = calls.map(|call| call.join().unwrap());
            results.sort_by_key(Result::is_err);
            assert_eq!(results, [Ok(()), Ok(()), Err(Error::Closed)]);
        });
        assert!(second.is_closed() && read(second).is_ok());
        second.close();
        first.close_and_drain();
        assert_eq!(read(first), Err(Error::Closed));
    });
}

#[test]
fn two_handles_take_turns_and_one_closes_both() {
    let [first, second] = &two_handles("turns");
    watched(|| {
        thread::scope(|threads| {
            for (side, region) in [(0, first), (1, second)] {
                let take_turn = move |_| {
                    region.run(|bytes| bytes[0] % 2 == side, |bytes| bytes[0] += 1).unwrap()
                };
                threads.spawn(move || (0..100).for_each(take_turn));
            }
        });
        assert_eq!(
            first.run(|bytes| bytes == [200, 0], |_| read(second)),
            Ok(Err(Error::Deadlock))
        );
        assert_eq!(
            first.run_with(
                Condition::at_most(|bytes: &[u8]| bytes[0].into(), 199),
                |_| (),
                Options::new().timeout(SHORT)
            ),
            Err(Error::Timeout)
        );
        thread::scope(|threads| {
            threads.spawn(|| first.close());
            assert_eq!(second.run(|_| false, |_| ()), Err(Error::Closed));
        });
    });
}

/// Starts a process that changes the first byte, and dies inside.
fn start_a_victim(region: &SharedRegion) {
    // SAFETY: the child uses only the region, which nothing else in this process is using.
    unsafe {
        if libc::fork() == 0 {
            let _ = region.run(|_| true, |bytes| (bytes[0] = 1, libc::raise(libc::SIGKILL)));
            libc::_exit(1);
        }
    }
}

#[test]
fn a_death_inside_is_reported_until_a_repair_succeeds() {
    let [first, second] = &two_handles("death");
    watched(|| {
        let waited = first.run(
            |_| true,
            |held| {
                start_a_victim(second);
                (held.wait(|_| false), held.to_vec())
            },
        );
        assert_eq!(waited, Ok((Err(Error::OwnerDied), vec![1, 0])));
        assert_eq!(first.run(|_| unreachable!(), |_| ()), Err(Error::OwnerDied));
        assert!(
            catch_unwind(AssertUnwindSafe(|| first.repair(|_| resume_unwind(Box::new(())))))
                .is_err()
        );
        assert_eq!(read(first), Err(Error::OwnerDied));
        assert_eq!(first.repair(|bytes| bytes[1] = bytes[0]), Ok(true));
        assert_eq!(first.repair_for(|_| unreachable!(), SHORT), Ok(false));
        assert_eq!(read(first), Ok(vec![1, 1]));
    });
}

#[test]
fn a_field_is_waited_for_through_another_handle_and_must_be_within_the_state() {
    let name = format!("whenlock-test-field-{}", std::process::id());
    let (first, second) =
        (&SharedRegion::create(&name, 20).unwrap(), &SharedRegion::open(&name).unwrap());
    SharedRegion::unlink(&name).unwrap();
    let set = |bytes: &mut [u8], value: i64| bytes[8..16].copy_from_slice(&value.to_ne_bytes());
    watched(|| {
        thread::scope(|threads| {
            let steps = [
                (Field(8).at_most(-1), 5),
                (Field(8).at_least(5), i64::MAX),
                (Field(8).equal(i64::MAX), 3),
            ];
            for (condition, next) in steps {
                let step = move |bytes: &mut SharedHeld<'_>| set(bytes, next);
                threads.spawn(move || second.run_with(condition, step, Options::new()).unwrap());
            }
            first.run(|_| true, |bytes| set(bytes, -1)).unwrap();
            first.run_with(Field(8).equal(3), |_| (), Options::new()).unwrap();
        });
        let run = |condition| first.run_with(condition, |_| (), Options::new().timeout(SHORT));
        assert_eq!(run(Field(8).not_equal(3)), Err(Error::Timeout));
        for offset in [4, 16, 24, usize::MAX - 7] {
            assert_eq!(run(Field(offset).equal(0)), Err(Error::Invalid));
        }
    });
}

/// How a thread waits for a word of the state to be positive.
#[derive(Clone, Copy)]
enum By {
    Field,
    Guard,
}

// The words of a pool's state.
const FREE: usize = 0;
const TAKEN: usize = 8;
const NEVER: usize = 16;

fn word(bytes: &[u8], offset: usize) -> i64 {
    i64::from_ne_bytes(bytes[offset..][..8].try_into().unwrap())
}

fn add(bytes: &mut [u8], offset: usize, amount: i64) -> i64 {
    let old = word(bytes, offset);
    bytes[offset..][..8].copy_from_slice(&(old + amount).to_ne_bytes());
    old
}

impl By {
    fn wait<R>(
        self,
        region: &SharedRegion,
        offset: usize,
        body: impl FnOnce(&mut SharedHeld<'_>) -> R,
    ) -> Result<R, Error> {
        match self {
            Self::Field => region.run_with(Field(offset).at_least(1), body, Options::new()),
            Self::Guard => region.run(|bytes| word(bytes, offset) > 0, body),
        }
    }
}

fn is_running(thread: i32) -> bool {
    let facts = std::fs::read_to_string(format!("/proc/self/task/{thread}/stat"));
    thread == 0 || facts.is_ok_and(|facts| !facts.contains(") S "))
}

/// The most turns that went to others while one of the `clients` waited, in a pool of one permit.
/// The `idlers` are older than any of them, and wait for ever. Each turn has `chores` more bodies.
///
/// A body comes only when everybody else is asleep, so a thread that gets no CPU is not passed over.
fn most_passed_over(test: &str, clients: &[By], idlers: &[By], chores: usize) -> i64 {
    const TURNS: i64 = 150;
    let name = format!("whenlock-test-{test}-{}", std::process::id());
    let region = &SharedRegion::create(&name, 24).unwrap();
    SharedRegion::unlink(&name).unwrap();
    let ids: &Vec<_> = &idlers.iter().chain(clients).map(|_| AtomicI32::new(0)).collect();
    // SAFETY: it has no preconditions.
    let my_id = || unsafe { libc::gettid() };
    let settle = move |ids: &[AtomicI32]| {
        until(|| ids.iter().map(|id| id.load(Relaxed)).all(|id| id == my_id() || !is_running(id)));
    };
    let give_back = || region.run(|_| true, |bytes| (add(bytes, FREE, 1), word(bytes, TAKEN)).1);
    let client = move |by: By, worst: &mut i64| -> Result<(), Error> {
        let mut asked = 0;
        loop {
            let turn =
                by.wait(region, FREE, |bytes| (add(bytes, FREE, -1), add(bytes, TAKEN, 1)).1);
            *worst = (turn.unwrap_or(TURNS) - asked).max(*worst);
            if turn? == TURNS {
                region.close();
            }
            thread::sleep(SHORT);
            for _ in 0..chores {
                settle(ids);
                region.run(|_| true, |_| ())?;
            }
            settle(ids);
            asked = give_back()?;
        }
    };
    watched(|| {
        thread::scope(|threads| {
            let start = |(seat, &by): (usize, &By)| {
                let thread = threads.spawn(move || {
                    ids[seat].store(my_id(), Relaxed);
                    let mut worst = 0;
                    let ended = match seat < idlers.len() {
                        true => by.wait(region, NEVER, |_| ()),
                        false => client(by, &mut worst),
                    };
                    assert_eq!(ended, Err(Error::Closed));
                    worst
                });
                settle(&ids[..=seat]);
                thread
            };
            let started: Vec<_> = idlers.iter().chain(clients).enumerate().map(start).collect();
            give_back().unwrap();
            started.into_iter().map(|thread| thread.join().unwrap()).max().unwrap()
        })
    })
}

#[test]
fn a_pool_passes_nobody_over_for_long() {
    let mixed = [By::Field, By::Guard, By::Field, By::Guard, By::Field];
    for clients in [[By::Field; 5], [By::Guard; 5], mixed] {
        let most = most_passed_over("pool", &clients, &[], 0);
        assert!(most <= 25, "{most}");
    }
}

#[test]
fn an_older_waiter_whose_guard_stays_false_does_not_keep_every_chance() {
    for by in [By::Field, By::Guard] {
        let most = most_passed_over("idlers", &[by; 5], &[By::Guard, By::Field], 0);
        assert!(most <= 40, "{most}");
    }
}

#[test]
fn a_chance_is_not_used_up_by_bodies_that_leave_the_guard_false() {
    for (by, chores) in [(By::Field, 20), (By::Guard, 3)] {
        let most = most_passed_over("chores", &[by; 5], &[], chores);
        assert!(most <= 25, "{most}");
    }
}
