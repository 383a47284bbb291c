//! Claims, and fair regions.

use std::pin::{Pin, pin};
use std::task::{Context, Waker};

use loom::future::block_on;
use whenlock::{Arm, CancelToken, Condition, Options, choose, when_all};

use crate::*;

fn explore_fair(preemptions: usize, test: impl Fn(&Shared) + Copy + Send + Sync + 'static) {
    search(Engine::Relay, preemptions, move || test(&Arc::new(Region::fair(Number(Cell::new(0))))));
}

fn is_positive(number: &Number) -> bool {
    number.get() > 0
}

async fn take_as_task(region: &Region<Number>) -> Result<(), Error> {
    let entry = region.when_async_with(Condition::guard(is_positive), Options::new().queued());
    entry.await.map(|mut held| held.add(-1))
}

fn is_pending(future: Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

/// Starts `call`, and returns once it stands in line.
fn in_line<R: Send + 'static>(
    region: &Shared,
    call: impl FnOnce(&Region<Number>) -> R + Send + 'static,
) -> Joined<R> {
    let (before, call) = (region.waiting(), spawn(region, call));
    while region.waiting() == before {
        thread::yield_now();
    }
    call
}

/// Has `task`, which is in line, lose once.
fn make_lose(region: &Region<Number>, task: Pin<&mut impl Future>) {
    add(region, 1).unwrap();
    add(region, -1).unwrap();
    assert!(is_pending(task));
}

fn no_state_is_missed_by(call: fn(&Region<Number>) -> Result<(), Error>) {
    explore_fair(2, move |region| {
        let waiter = in_line(region, call);
        add(region, 1).unwrap();
        assert_eq!(region.enter().unwrap().get(), 0);
        waiter.join().unwrap();
    });
}

#[test]
fn a_thread_misses_no_state_of_a_fair_region() {
    no_state_is_missed_by(take);
}

#[test]
fn a_task_misses_no_state_of_a_fair_region() {
    no_state_is_missed_by(|region| block_on(take_as_task(region)));
}

#[test]
fn a_choice_misses_no_state_of_a_fair_region() {
    no_state_is_missed_by(|it| {
        choose([Arm::new(it, is_positive, |n| n.add(-1))], Options::new()).map(drop)
    });
}

#[test]
fn when_all_misses_no_state_of_a_fair_region() {
    no_state_is_missed_by(|it| when_all((it,), is_positive).map(|(mut held,)| held.add(-1)));
}

#[test]
fn a_cancelled_waiter_of_a_fair_region_passes_its_turn_on() {
    explore_fair(2, |region| {
        let token = CancelToken::new();
        let mine = token.clone();
        let first = in_line(region, move |it| {
            it.when_with(Condition::guard(is_positive), Options::new().token(&mine)).map(drop)
        });
        let second = spawn(region, take);
        add(region, 1).unwrap();
        token.cancel();
        second.join().unwrap();
        assert!(matches!(first.join(), Ok(()) | Err(Error::Cancelled)));
    });
}

#[test]
fn readers_of_a_fair_region_wake_each_other_and_then_the_writer() {
    explore_fair(1, |region| {
        let readers = [(); 2].map(|()| in_line(region, |it| it.read(is_positive).map(drop)));
        add(region, 1).unwrap();
        take(region).unwrap();
        readers.into_iter().for_each(|reader| reader.join().unwrap());
    });
}

/// The sleeper delegates, so its look at the claim races with its being served.
#[test]
fn a_claim_that_is_never_used_lapses_for_a_sleeper() {
    explore(Engine::Relay, 2, |region| {
        let mut never_polled = pin!(take_as_task(region));
        assert!(is_pending(never_polled.as_mut()));
        make_lose(region, never_polled.as_mut());
        let sleeper = spawn(region, |it| it.delegate(is_positive, |n| n.add(-1)));
        add(region, 1).unwrap();
        sleeper.join().unwrap();
    });
}

#[test]
fn a_claim_that_is_dropped_lets_the_next_task_in() {
    explore(Engine::Relay, 2, |region| {
        let mut dropped = Box::pin(take_as_task(region));
        assert!(is_pending(dropped.as_mut()));
        make_lose(region, dropped.as_mut());
        let task = spawn(region, |it| block_on(take_as_task(it)));
        add(region, 1).unwrap();
        drop(dropped);
        task.join().unwrap();
        assert_eq!(final_value(region), 0);
    });
}

#[test]
fn an_arrival_against_a_round_that_finds_nobody() {
    explore(Engine::Relay, 2, |region| {
        let sleeper = in_line(region, |it| it.when(|n| n.get() == 2).map(drop));
        let arrival = spawn(region, |it| add(it, 1));
        add(region, 1).unwrap();
        assert_eq!((arrival.join(), sleeper.join()), (Ok(()), Ok(())));
    });
}

#[test]
fn a_claim_against_close() {
    explore(Engine::Relay, 2, |region| {
        let mut task = pin!(take_as_task(region));
        assert!(is_pending(task.as_mut()));
        make_lose(region, task.as_mut());
        let closer = spawn(region, Region::close);
        assert!(matches!(add(region, 1), Ok(()) | Err(Error::Closed)));
        assert!(matches!(block_on(task), Ok(()) | Err(Error::Closed)));
        closer.join();
        assert!(!region.is_held() && region.waiting() == 0);
    });
}

#[test]
fn when_all_against_a_reader() {
    explore(Engine::Relay, 2, |region| {
        let reader = spawn(region, |it| it.read(|_| true).map(drop));
        let call = spawn(region, |it| when_all((it,), is_positive).map(|(mut held,)| held.add(-1)));
        add(region, 1).unwrap();
        assert_eq!((reader.join(), call.join()), (Ok(()), Ok(())));
        assert_eq!(final_value(region), 0);
    });
}

/// The first waiter's exit wakes the other two together. One of them finds nothing, and is served later.
#[test]
fn a_follower_against_its_heir_and_an_exit() {
    explore(Engine::Relay, 1, |region| {
        let takers = [(); 3].map(|()| in_line(region, take));
        add(region, 2).unwrap();
        region.when(|n| n.get() == 0).unwrap().add(1);
        takers.into_iter().for_each(|taker| taker.join().unwrap());
        assert_eq!(final_value(region), 0);
    });
}

#[test]
fn a_follower_beside_an_heir_that_gives_up() {
    explore(Engine::Relay, 2, |region| {
        let timed = in_line(region, |it| it.when_for(is_positive, TIMEOUT).map(drop));
        let patient = in_line(region, take);
        add(region, 1).unwrap();
        add(region, 0).unwrap();
        model::expire();
        patient.join().unwrap();
        assert_ne!(timed.join(), Err(Error::Closed));
    });
}
