//! A close that lets what is left be taken.

use std::thread;

use futures_executor::block_on;
use whenlock::{Arm, Condition, Engine, Error, Options, Region, choose, when_all};

use crate::by_hand::Task;
use crate::support::{is_idle, until, waiter, watched};

type Queue = Region<u32>;

fn has_item(items: &u32) -> bool {
    *items > 0
}

fn take(queue: &Queue) -> Result<(), Error> {
    queue.when(has_item).map(|mut items| *items -= 1)
}

fn take_from_any(queues: &[Queue]) -> Result<usize, Error> {
    let arms = queues.iter().map(|queue| Arm::new(queue, has_item, |items| *items -= 1));
    choose(Vec::from_iter(arms), Options::new()).map(|(arm, ())| arm)
}

on_both_engines!(only_a_call_that_would_wait_for_its_guard_fails);
fn only_a_call_that_would_wait_for_its_guard_fails(engine: Engine) {
    let queue = Queue::with_engine(2, engine);
    queue.close_and_drain();
    assert!(queue.is_closed());
    assert_eq!([(); 3].map(|()| take(&queue)), [Ok(()), Ok(()), Err(Error::Closed)]);
    assert_eq!(queue.enter_if(has_item).err(), Some(Error::GuardFalse));
    assert_eq!(queue.delegate(has_item, |_| ()), Err(Error::Closed));
    let mut inside = queue.enter().unwrap();
    assert_eq!(inside.wait(has_item), Err(Error::Closed));
    *inside = 1;
    drop(inside);
    queue.close();
    queue.close_and_drain();
    assert_eq!(take(&queue), Err(Error::Closed));
}

on_both_engines!(waiters_of_every_kind_take_what_is_left_and_the_rest_hear_of_the_close);
fn waiters_of_every_kind_take_what_is_left_and_the_rest_hear_of_the_close(engine: Engine) {
    let ways: [fn(&Queue) -> Result<(), Error>; 7] = [
        take,
        |queue| queue.delegate(has_item, |items| *items -= 1),
        |queue| queue.when_at_least(|items| (*items).into(), 1).map(|mut items| *items -= 1),
        |queue| queue.enter().and_then(|mut items| items.wait(has_item).map(|()| *items -= 1)),
        |queue| take_from_any(std::slice::from_ref(queue)).map(drop),
        |queue| when_all((queue,), has_item).map(|(mut items,)| *items -= 1),
        |queue| block_on(queue.when_async(has_item)).map(|mut items| *items -= 1),
    ];
    let ways = &ways[..if engine == Engine::Rem { 6 } else { 7 }];
    for items in 0..=ways.len() {
        let queue = &Queue::with_engine(0, engine);
        let results = thread::scope(|threads| {
            let calls =
                Vec::from_iter(ways.iter().map(|way| waiter(threads, queue, || way(queue))));
            let inside = (items > 0).then(|| queue.enter().unwrap());
            queue.close_and_drain();
            inside.into_iter().for_each(|mut inside| *inside = items as u32);
            Vec::from_iter(calls.into_iter().map(|call| call.join().unwrap()))
        });
        let count = |result| results.iter().filter(|&&it| it == result).count();
        assert_eq!((count(Ok(())), count(Err(Error::Closed))), (items, ways.len() - items));
        assert!(is_idle(queue));
    }
}

on_both_engines!(a_choice_serves_its_other_arms_until_all_are_drained);
fn a_choice_serves_its_other_arms_until_all_are_drained(engine: Engine) {
    let queues = &[1, 0].map(|items| Queue::with_engine(items, engine));
    queues[0].close_and_drain();
    assert_eq!(take_from_any(queues), Ok(0));
    thread::scope(|threads| {
        let call = waiter(threads, &queues[1], || [(); 2].map(|()| take_from_any(queues)));
        *queues[1].enter().unwrap() = 1;
        until(|| *queues[1].enter().unwrap() == 0 && queues[1].waiting() == 1);
        queues[1].close_and_drain();
        assert_eq!(call.join().unwrap(), [Ok(1), Err(Error::Closed)]);
    });
}

#[test]
fn a_fair_region_gives_what_is_left_to_the_oldest() {
    let queue = &Queue::fair(0);
    watched(|| {
        thread::scope(|threads| {
            let calls = [(); 6].map(|()| waiter(threads, queue, || take(queue).is_ok()));
            let mut inside = queue.enter().unwrap();
            *inside = 3;
            queue.close_and_drain();
            drop(inside);
            assert_eq!(calls.map(|it| it.join().unwrap()), [true, true, true, false, false, false]);
        });
    });
}

#[test]
fn a_waiter_hears_of_it_though_a_reader_stays_inside() {
    let queue = &Queue::new(0);
    watched(|| {
        thread::scope(|threads| {
            let call = waiter(threads, queue, || take(queue));
            let _reader =
                Task::new(queue.read_async_with(Condition::always(), Options::new())).enter();
            queue.close_and_drain();
            assert_eq!(call.join().unwrap(), Err(Error::Closed));
        });
    });
}

#[test]
fn an_item_that_was_posted_before_the_close_is_still_taken() {
    for (queue, reads) in [(&Queue::new(0), true), (&Queue::fair(0), false)] {
        watched(|| {
            thread::scope(|threads| {
                let call = waiter(threads, queue, || [take(queue), take(queue)]);
                let inside = (reads.then(|| queue.read(|_| true)), (!reads).then(|| queue.enter()));
                queue.post(|items| *items += 1).unwrap();
                queue.close_and_drain();
                drop(inside);
                assert_eq!(call.join().unwrap(), [Ok(()), Err(Error::Closed)]);
            });
        });
    }
}

#[test]
fn an_item_that_is_posted_during_a_test_of_the_guard_is_still_taken() {
    let ways: [fn(&Queue, &(dyn Fn(&u32) -> bool + Sync)) -> bool; 3] = [
        |queue, guard| queue.when(guard).is_ok(),
        |queue, guard| when_all((queue,), guard).is_ok(),
        |queue, guard| choose([Arm::new(queue, guard, |_| ())], Options::new()).is_ok(),
    ];
    for way in ways {
        let queue = &Queue::new(0);
        let posts_and_closes = |items: &u32| {
            if !queue.is_closed() {
                queue.post(|items| *items += 1).unwrap();
                queue.close_and_drain();
            }
            has_item(items)
        };
        assert!(watched(|| way(queue, &posts_and_closes)));
    }
}

#[test]
fn a_reader_hears_of_it_though_others_on_its_key_get_in() {
    let queue = Queue::new(0);
    let level: fn(&u32) -> i64 = |items| (*items).into();
    let read = |target| queue.read_async_with(Condition::at_least(level, target), Options::new());
    let mut readers = [1, 5].map(|target| Task::waiting(read(target)));
    let mut inside = queue.enter().unwrap();
    *inside = 1;
    queue.close_and_drain();
    drop(inside);
    let results = readers.each_mut().map(|it| it.run().map(|held| held.map(drop)));
    assert_eq!(results, [Some(Ok(())), Some(Err(Error::Closed))]);
}
