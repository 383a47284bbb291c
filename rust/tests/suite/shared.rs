//! Shared regions through the Rust API. The C tests kill processes at every instruction.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use whenlock::{Condition, Error, Field, Options, SharedHeld, SharedRegion};

use crate::support::{SHORT, watched};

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
