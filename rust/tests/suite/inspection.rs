//! Looking in, counters and the invariant.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;

use whenlock::{Config, Engine, Error, Region};

use crate::support::waiter;

on_both_engines!(a_dump_shows_the_holder_and_each_waiter_oldest_first);
fn a_dump_shows_the_holder_and_each_waiter_oldest_first(engine: Engine) {
    let region = &Region::with_engine(0, engine);
    region.configure(Config::new().name("turns")).unwrap();
    thread::scope(|threads| {
        for target in [5, 3, 9, 4] {
            waiter(threads, region, move || region.when_equal(|n| *n, target).is_ok());
        }
        waiter(threads, region, || region.when(|n| *n < 0).is_ok());
        let held = region.enter().unwrap();
        let (dump, mine) =
            threads.spawn(|| (region.dump(), region.is_held_by_me())).join().unwrap();
        assert!(region.is_held() && region.is_held_by_me() && !mine);
        region.close();
        drop(held);

        let expected = [
            "held by thread 0x",
            "key == 5",
            "key == 3",
            "key == 9",
            "key == 4",
            "when guard at 0x",
        ];
        assert!(dump.starts_with("region \"turns\"") && dump.contains("5 waiting"), "{dump}");
        assert_eq!(dump.lines().count(), expected.len(), "{dump}");
        assert!(dump.lines().zip(expected).all(|(line, part)| line.contains(part)), "{dump}");
    });
}

on_both_engines!(counters_count_entries_sleeps_and_guard_calls);
fn counters_count_entries_sleeps_and_guard_calls(engine: Engine) {
    let region = Region::with_engine(false, engine);
    region.configure(Config::new().counters()).unwrap();
    drop(region.when(|open| !open));
    let counters = region.counters().unwrap();
    assert_eq!((counters.entries, counters.sleeps, counters.guard_calls), (1, 0, 1));

    thread::scope(|threads| {
        waiter(threads, &region, || region.delegate(|open| *open, |_| ()));
        *region.enter().unwrap() = true;
    });
    let counters = region.counters().unwrap();
    assert!(
        counters.entries == 4 && counters.sleeps >= 1 && counters.guard_calls >= 3,
        "{counters:?}"
    );
}

on_both_engines!(a_broken_invariant_panics_in_the_thread_that_supplied_the_body);
fn a_broken_invariant_panics_in_the_thread_that_supplied_the_body(engine: Engine) {
    fn panics(call: impl FnOnce()) -> bool {
        catch_unwind(AssertUnwindSafe(call)).is_err()
    }
    let made = Region::with_engine(0, engine);
    made.configure(Config::new().invariant(|n| *n >= 0)).unwrap();
    let region = Box::new(made); // it still finds its state after a move

    assert!(panics(|| *region.enter().unwrap() = -1));
    assert!(panics(|| _ = region.enter().unwrap().wait(|n| *n == 0)));
    *region.enter().unwrap() = 0;
    thread::scope(|threads| {
        let owner =
            waiter(threads, &region, || panics(|| _ = region.delegate(|n| *n == 1, |n| *n = -1)));
        *region.enter().unwrap() = 1;
        assert!(owner.join().unwrap());
    });
    assert!(region.configure(Config::new()) == Err(Error::Busy) && !region.is_held());
}

#[test]
fn an_invariant_may_capture_and_is_dropped_with_its_region() {
    let (region, limit) = (Region::new(0), Arc::new(1));
    let within = |limit: Arc<i32>| Config::new().invariant(move |n| *n <= *limit);
    assert_eq!(region.configure(within(limit.clone())), Ok(()));
    assert_eq!(region.configure(within(limit.clone())), Err(Error::Busy));
    assert!(catch_unwind(AssertUnwindSafe(|| *region.enter().unwrap() = 2)).is_err());
    assert_eq!(Arc::strong_count(&limit), 2);
    drop(region);
    assert_eq!(Arc::strong_count(&limit), 1);
}

#[test]
fn a_name_adds_no_line_and_no_terminal_escape_to_a_dump() {
    let shown = |name: &str| {
        let region = Region::new(());
        region.configure(Config::new().name(name)).unwrap();
        assert_eq!(region.name(), Some(name));
        region.dump().split(" (relay)").next().unwrap().to_owned()
    };
    assert_eq!(shown("a\nb\r\t\0\x1b[2J\x7f"), r#"region "a\nb\r\t\u{0}\u{1b}[2J\u{7f}""#);
    assert_eq!(shown("\u{85}\u{9b}\u{2028}\u{202e}"), r#"region "\u{85}\u{9b}\u{2028}\u{202e}""#);
    assert_eq!(shown("café 队列"), r#"region "café 队列""#);
    assert_eq!(shown(&"队".repeat(30)), format!("region \"{}\"", "队".repeat(20)));
}
