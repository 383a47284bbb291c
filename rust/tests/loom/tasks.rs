use std::pin::pin;
use std::task::{Context, Waker};

use loom::future::block_on;
use whenlock::{CancelToken, Condition, Options};

use crate::*;

fn is_positive(number: &Number) -> bool {
    number.get() > 0
}

#[test]
fn a_wake_against_a_poll() {
    explore(Engine::Relay, 3, |region| {
        let task =
            spawn(region, |r| block_on(r.when_async(is_positive)).map(|mut held| held.add(-1)));
        add(region, 1).unwrap();
        task.join().unwrap();
        assert_eq!(final_value(region), 0);
    });
}

/// Loom's `Arc` also fails this if the task's node leaks.
#[test]
fn a_wake_against_a_drop() {
    explore(Engine::Relay, 2, |region| {
        let task = spawn(region, |r| {
            drop(pin!(r.when_async(is_positive)).poll(&mut Context::from_waker(Waker::noop())));
        });
        let thread = spawn(region, take);
        add(region, 1).unwrap();
        thread.join().unwrap();
        task.join();
        assert_eq!(final_value(region), 0);
    });
}

#[test]
fn a_future_that_is_never_polled_again_holds_nobody_up() {
    explore(Engine::Relay, 3, |region| {
        let mut future = pin!(region.when_async(is_positive));
        assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let thread = spawn(region, take);
        add(region, 1).unwrap();
        thread.join().unwrap();
    });
}

#[test]
fn cancel_and_close_against_a_task() {
    explore(Engine::Relay, 2, |region| {
        let token = CancelToken::new();
        let mine = token.clone();
        let task = spawn(region, move |r| {
            block_on(r.when_async_with(Condition::guard(is_positive), Options::new().token(&mine)))
                .err()
        });
        let closer = spawn(region, Region::close);
        token.cancel();
        assert!(matches!(task.join(), Some(Error::Cancelled | Error::Closed)));
        closer.join();
    });
}

fn queued_entry(region: &Region<Number>) -> impl Future<Output = Result<(), Error>> {
    let entry = region.when_async_with(Condition::guard(is_positive), Options::new().queued());
    async { entry.await.map(|mut held| held.add(-1)) }
}

#[test]
fn a_turn_passes_from_task_to_task() {
    explore(Engine::Relay, 2, |region| {
        let tasks = [(); 2].map(|()| spawn(region, |r| block_on(queued_entry(r))));
        add(region, 2).unwrap();
        tasks.into_iter().for_each(|task| task.join().unwrap());
        assert_eq!(final_value(region), 0);
    });
}

#[test]
fn a_task_that_is_dropped_passes_its_turn_on() {
    explore(Engine::Relay, 2, |region| {
        let mut dropped = Box::pin(queued_entry(region));
        assert!(dropped.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let task = spawn(region, |r| block_on(queued_entry(r)));
        let producer = spawn(region, |r| add(r, 1));
        drop(dropped);
        producer.join().unwrap();
        task.join().unwrap();
        assert_eq!(final_value(region), 0);
    });
}

#[test]
fn a_turn_ends_among_readers() {
    explore(Engine::Relay, 2, |region| {
        let mut dropped = Box::pin(queued_entry(region));
        assert!(dropped.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        add(region, 1).unwrap();
        let task = spawn(region, |r| block_on(queued_entry(r)));
        let reader = spawn(region, |r| r.read(|_| true).map(drop));
        drop(dropped);
        reader.join().unwrap();
        task.join().unwrap();
        assert_eq!(final_value(region), 0);
    });
}
