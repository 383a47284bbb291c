//! Waking several threads at once. A waiter's guard tells on which thread it runs, and so whether that woke.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use whenlock::{Config, Region};

use crate::support::{is_idle, until, waiter, watched};

const WORKERS: u32 = 40;

/// Has one body release every worker. It gives the most guards that one exit found true, and so woke.
fn burst(items: &Region<u32>) -> u32 {
    let (found_true, most) = (&AtomicU32::new(0), &AtomicU32::new(0));
    let work = move || {
        let me = thread::current().id();
        let has_item = |items: &u32| {
            let is_for_another = *items > 0 && thread::current().id() != me;
            found_true.fetch_add(is_for_another.into(), SeqCst);
            most.fetch_max(found_true.load(SeqCst), SeqCst);
            *items > 0
        };
        let mut items = items.when(has_item).unwrap();
        *items -= 1;
        found_true.store(0, SeqCst);
    };
    thread::scope(|threads| {
        (0..WORKERS).for_each(|_| _ = waiter(threads, items, work));
        *items.enter().unwrap() = WORKERS;
    });
    assert!(is_idle(items));
    most.load(SeqCst)
}

#[test]
fn one_exit_wakes_many_of_a_burst_except_in_a_fair_region() {
    watched(|| {
        let items = Region::new(0);
        assert!((0..3).map(|_| burst(&items)).max() > Some(WORKERS / 2));
        assert_eq!(burst(&Region::fair(0)), 1);
    });
}

#[test]
fn one_item_wakes_one_thread_even_after_a_burst() {
    let (items, taken) = (&Region::new(0), &AtomicU32::new(0));
    items.configure(Config::new().counters()).unwrap();
    let take =
        || items.when(|items| *items > 0).map(|mut it| (*it -= 1, taken.fetch_add(1, SeqCst)));
    watched(|| {
        (0..2).for_each(|_| _ = burst(items));
        thread::scope(|threads| {
            (0..WORKERS).for_each(|_| _ = waiter(threads, items, take));
            let sleeps = items.counters().unwrap().sleeps;
            for item in 1..=WORKERS {
                *items.enter().unwrap() = 1;
                until(|| taken.load(SeqCst) == item && !items.is_held());
            }
            // One that was woken in vain would have gone back to sleep.
            assert_eq!(items.counters().unwrap().sleeps, sleeps);
        });
    });
}

#[test]
fn followers_that_find_nothing_are_served_later() {
    let items = &Region::new(0);
    watched(|| {
        (0..2).for_each(|_| _ = burst(items));
        thread::scope(|threads| {
            let take = || *items.when(|items| *items > 0).unwrap() -= 1;
            (0..WORKERS).for_each(|_| _ = waiter(threads, items, take));
            (0..WORKERS / 4).for_each(|_| *items.when(|items| *items == 0).unwrap() = 4);
        });
    });
    assert!(is_idle(items));
}
