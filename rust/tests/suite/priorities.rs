//! Choices that are ordered, and arms that do not wait for their guards.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use futures_executor::block_on;
use whenlock::{Arm, Condition, Engine, Error, Options, Region, choose, choose_async};

use crate::by_hand::Task;
use crate::support::{hogs, is_idle, until, waiter, watched};

const ORDERED: Options<'static> = Options::new().ordered();

type Queue = Region<u32>;
type Take<'r> = Arm<'r, u32, fn(&u32) -> bool, fn(&mut u32)>;

fn arm(queue: &Queue) -> Take<'_> {
    Arm::new(queue, |items| *items > 0, |items| *items -= 1)
}

fn take(queues: &[Queue], options: Options<'_>) -> Result<usize, Error> {
    choose(Vec::from_iter(queues.iter().map(arm)), options).map(|(index, ())| index)
}

fn give(queue: &Queue) {
    *queue.enter().unwrap() += 1;
}

on_both_engines!(the_first_true_arm_is_taken);
fn the_first_true_arm_is_taken(engine: Engine) {
    let queues = [0, 20, 20].map(|items| Queue::with_engine(items, engine));
    assert!((0..40).all(|taken| take(&queues, ORDERED) == Ok(1 + taken / 20)));
    let (no, yes) = (|_: &u32| false, |_: &u32| true);
    assert!((0..20).all(|_| queues[0].choose(&[&no, &yes, &yes], ORDERED).unwrap().0 == 1));
}

on_both_engines!(an_arm_that_is_filled_after_its_test_still_comes_first);
fn an_arm_that_is_filled_after_its_test_still_comes_first(engine: Engine) {
    for options in [ORDERED, ORDERED.only_if()] {
        for is_future in [false, engine == Engine::Relay] {
            static QUEUES: [[Queue; 3]; 2] =
                [[const { Queue::new(0) }; 3], [const { Queue::with_engine(0, Engine::Rem) }; 3]];
            let [urgent, between, normal] = &QUEUES[usize::from(engine == Engine::Rem)];
            let mut has_filled = false;
            let fills_both = move |_: &u32| {
                _ = (!std::mem::replace(&mut has_filled, true)).then(|| [urgent, normal].map(give));
                false
            };
            let arms = (arm(urgent), Arm::new(between, fills_both, |_| ()), arm(normal));
            let chosen = if is_future {
                block_on(choose_async(arms, options))
            } else {
                choose(arms, options)
            };
            assert_eq!(chosen, Ok((0, ())));
            assert_eq!(choose([arm(normal)], options), Ok((0, ())));
        }
    }
}

on_both_engines!(a_true_arm_comes_first_though_its_region_is_held);
fn a_true_arm_comes_first_though_its_region_is_held(engine: Engine) {
    let queues = &[1, 1].map(|items| Queue::with_engine(items, engine));
    thread::scope(|threads| {
        let inside = queues[0].enter().unwrap();
        let call = threads.spawn(|| take(queues, ORDERED));
        until(|| queues[0].waiting() == 1);
        drop(inside);
        assert_eq!(call.join().unwrap(), Ok(0));
    });
}

#[test]
fn while_it_waits_for_one_region_it_still_serves_the_arms_before_that() {
    let queues = [0, 0, 1].map(Queue::new);
    let _inside = Task::new(queues[1].when_async(|_| true)).enter();
    let mut call = Task::waiting(choose_async(queues.each_ref().map(arm), ORDERED));
    give(&queues[0]);
    assert_eq!(call.run(), Some(Ok((0, ()))));
}

on_both_engines!(choosers_never_get_ahead_with_the_queue_that_is_filled_second);
fn choosers_never_get_ahead_with_the_queue_that_is_filled_second(engine: Engine) {
    let queues = &[(); 2].map(|()| Queue::with_engine(0, engine));
    let taken = &[(); 2].map(|()| AtomicU32::new(0));
    let arms = move || {
        [0, 1].map(|index| {
            Arm::new(
                &queues[index],
                |items| *items > 0,
                move |items: &mut u32| {
                    *items -= 1;
                    taken[index].fetch_add(1, SeqCst) < taken[0].load(SeqCst)
                },
            )
        })
    };
    thread::scope(|threads| {
        for is_future in [false, false, engine == Engine::Relay] {
            let next = move || {
                if is_future {
                    block_on(choose_async(arms(), ORDERED))
                } else {
                    choose(arms(), ORDERED)
                }
            };
            threads.spawn(move || {
                std::iter::from_fn(|| next().ok()).for_each(|(_, in_order)| assert!(in_order))
            });
        }
        for round in 0..20_000 {
            queues.iter().for_each(give);
            _ = (round % 4 == 0).then(thread::yield_now);
        }
        queues.iter().for_each(Queue::close_and_drain);
    });
    assert_eq!(taken.each_ref().map(|it| it.load(SeqCst)), [20_000; 2]);
}

on_both_engines!(a_late_arm_is_served_though_every_region_is_busy);
fn a_late_arm_is_served_though_every_region_is_busy(engine: Engine) {
    let (queues, done) =
        (&[0, 0, 5].map(|it| Queue::with_engine(it, engine)), &AtomicBool::new(false));
    thread::scope(|threads| {
        queues.iter().for_each(|queue| hogs(threads, queue, done));
        assert!((0..5).all(|_| take(queues, ORDERED) == Ok(2)));
        done.store(true, SeqCst);
    });
    assert!(queues.iter().all(is_idle));
}

on_both_engines!(enter_if_arms_wait_for_their_regions_and_not_for_their_guards);
fn enter_if_arms_wait_for_their_regions_and_not_for_their_guards(engine: Engine) {
    let queues = &[0, 0].map(|items| Queue::with_engine(items, engine));
    let try_all = || choose(queues.each_ref().map(|it| arm(it).only_if()), Options::new());
    assert_eq!(try_all(), Err(Error::GuardFalse));
    thread::scope(|threads| {
        let mut inside = queues[1].enter().unwrap();
        let call = threads.spawn(try_all);
        until(|| queues[1].waiting() == 1);
        *inside = 1;
        drop(inside);
        assert_eq!(call.join().unwrap(), Ok((1, ())));
    });
}

#[test]
fn an_enter_if_arm_drops_out_and_the_others_wait_on() {
    let [once, waited] = &[0, 0].map(Queue::new);
    watched(|| {
        thread::scope(|threads| {
            let mixed = || choose([arm(once).only_if(), arm(waited)], Options::new());
            let call = waiter(threads, waited, mixed);
            until(|| once.waiting() == 0);
            [once, waited].into_iter().for_each(give);
            assert_eq!(call.join().unwrap(), Ok((1, ())));
        });
    });
}

#[test]
fn an_item_that_waits_in_a_post_comes_first() {
    let queues = [0, 0].map(Queue::new);
    let mut call = Task::waiting(choose_async(queues.each_ref().map(arm), ORDERED));
    let reader = Task::new(queues[0].read_async_with(Condition::always(), Options::new())).enter();
    queues[0].post(|items| *items += 1).unwrap();
    give(&queues[1]);
    assert_eq!(call.run(), None);
    drop(reader);
    assert_eq!(call.run(), Some(Ok((0, ()))));
}
