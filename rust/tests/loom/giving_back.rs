//! Posts, a draining close, and ordered choices.

use std::pin::pin;
use std::task::{Context, Waker};

use whenlock::{Arm, Condition, Options, choose, when_all};

use crate::*;

fn is_positive(number: &Number) -> bool {
    number.get() > 0
}

fn post(region: &Region<Number>, amount: i64) {
    region.post(move |number| number.add(amount)).unwrap();
}

/// The number, without an entry that would run a post which was left behind.
fn left_in(region: &Shared) -> i64 {
    // SAFETY: the other threads have finished.
    unsafe { (*Arc::as_ptr(region).cast_mut()).get_mut().get() }
}

#[test]
fn a_post_against_an_exit() {
    explore(Engine::Relay, 3, |region| {
        let other = spawn(region, |it| add(it, 1));
        post(region, 1);
        other.join().unwrap();
        assert_eq!(left_in(region), 2);
    });
}

#[test]
fn a_post_against_the_last_reader() {
    explore(Engine::Relay, 3, |region| {
        let reader = spawn(region, |it| it.read(|_| true).map(drop));
        post(region, 1);
        reader.join().unwrap();
        assert_eq!(left_in(region), 1);
    });
}

#[test]
fn a_post_against_a_waiter_and_an_exit() {
    explore(Engine::Relay, 2, |region| {
        let others = [spawn(region, take), spawn(region, |it| add(it, 0))];
        post(region, 1);
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(left_in(region), 0);
    });
}

#[test]
fn a_post_comes_before_its_callers_next_read() {
    explore(Engine::Relay, 3, |region| {
        let reader = spawn(region, |it| it.read(|_| true).map(drop));
        let poster = spawn(region, |it| (post(it, 1), it.read(|_| true).unwrap().get()).1);
        assert_eq!(poster.join(), 1);
        reader.join().unwrap();
    });
}

#[test]
fn a_post_in_a_fair_region_against_a_claim_that_is_dropped_or_closed_out() {
    search(Engine::Relay, 2, || {
        let region = &Arc::new(Region::fair(Number(Cell::new(0))));
        let others = {
            let queued = Options::new().queued();
            let mut task = pin!(region.when_async_with(Condition::guard(is_positive), queued));
            assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            add(region, 1).unwrap();
            [spawn(region, |it| post(it, 1)), spawn(region, Region::close)]
        };
        others.into_iter().for_each(Joined::join);
        assert_eq!(left_in(region), 2);
    });
}

fn draining_against(call: fn(&Region<Number>) -> Result<(), Error>) {
    for engine in [Engine::Relay, Engine::Rem] {
        explore(engine, 3, move |region| {
            let taker = spawn(region, move |it| [call(it), call(it)]);
            spawn(region, |it| add(it, 1).map(|()| it.close_and_drain())).join().unwrap();
            assert_eq!(taker.join(), [Ok(()), Err(Error::Closed)]);
            assert_eq!(final_value(region), 0);
        });
    }
}

#[test]
fn draining_against_a_waiter() {
    draining_against(take);
}

#[test]
fn a_post_and_a_draining_close_against_a_waiter() {
    explore(Engine::Relay, 3, |region| {
        let taker = spawn(region, take);
        spawn(region, |it| (post(it, 1), it.close_and_drain())).join();
        assert_eq!(taker.join(), Ok(()));
    });
}

#[test]
fn draining_against_a_choice() {
    draining_against(|it| {
        choose([Arm::new(it, is_positive, |n| n.add(-1))], Options::new()).map(drop)
    });
}

#[test]
fn draining_against_when_all() {
    draining_against(|it| when_all((it,), is_positive).map(|(mut held,)| held.add(-1)));
}

fn choice_against_two_items(options: Options<'static>, check: fn(Result<(usize, ()), Error>)) {
    for engine in [Engine::Relay, Engine::Rem] {
        search(engine, 3, move || {
            let pair = &Arc::new([engine; 2].map(zero));
            let producer = spawn(pair, |pair| pair.iter().try_for_each(|it| add(it, 1)));
            check(choose(pair.each_ref().map(|it| Arm::new(it, is_positive, |_| ())), options));
            producer.join().unwrap();
        });
    }
}

#[test]
fn an_ordered_choice_against_an_item_for_each_arm() {
    choice_against_two_items(Options::new().ordered(), |chosen| assert_eq!(chosen, Ok((0, ()))));
}

#[test]
fn an_ordered_choice_of_enter_ifs_against_an_item_for_each_arm() {
    choice_against_two_items(Options::new().ordered().only_if(), |chosen| {
        assert!(matches!(chosen, Ok((0, ())) | Err(Error::GuardFalse)));
    });
}
