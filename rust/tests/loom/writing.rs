//! Both engines. On `rem`, these are also the semaphore's own models: its priorities, timeouts and interrupts.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use whenlock::{CancelToken, Condition, Options};

use crate::*;

/// Makes two models of each function: one on each engine, with that bound on preemptions.
macro_rules! on_both_engines {
    ($($name:ident: $preemptions:expr),* $(,)?) => {$(
        mod $name {
            #[test]
            fn relay() {
                crate::explore(whenlock::Engine::Relay, $preemptions, super::$name);
            }

            #[test]
            fn rem() {
                crate::explore(whenlock::Engine::Rem, $preemptions, super::$name);
            }
        }
    )*};
}

on_both_engines! {
    an_exit_against_an_arrival: 3,
    three_threads_contend: 2,
    a_timeout_against_the_baton: 2,
    an_exit_against_two_waiters: 2,
    an_heir_against_a_thread_that_overtakes: 2,
    a_timeout_against_being_chosen: 2,
    a_timeout_against_a_delegated_run: 3,
    a_chain_of_delegated_bodies: 2,
    close_against_an_exit_and_a_waiter: 2,
    close_against_a_timeout_and_a_delegated_run: 2,
    close_against_a_wait_from_inside: 3,
    keyed_waiters_against_an_exit: 2,
    a_keyed_leader_times_out: 2,
    cancel_against_being_chosen: 2,
    cancel_against_going_to_sleep: 3,
    the_last_user_frees_the_region: 3,
    a_served_waiter_that_times_out_is_not_the_last_user: 2,
    a_waiter_frees_the_region_once_it_is_closed: 3,
}

fn an_exit_against_an_arrival(region: &Shared) {
    let taker = spawn(region, take);
    add(region, 1).unwrap();
    taker.join().unwrap();
    assert_eq!(final_value(region), 0);
}

fn three_threads_contend(region: &Shared) {
    let others = [spawn(region, |r| add(r, 1)), spawn(region, |r| add(r, 1))];
    add(region, 1).unwrap();
    others.into_iter().for_each(|other| other.join().unwrap());
    assert_eq!(final_value(region), 3);
}

fn a_timeout_against_the_baton(region: &Shared) {
    let held = region.enter().unwrap();
    let timed = spawn(region, |r| r.enter_for(TIMEOUT).map(|mut held| held.add(1)));
    let patient = spawn(region, |r| add(r, 1));
    drop(held);
    model::expire();
    patient.join().unwrap();
    let entered = timed.join().is_ok();
    assert_eq!(final_value(region), 1 + i64::from(entered));
}

fn an_exit_against_two_waiters(region: &Shared) {
    let takers = [spawn(region, take), spawn(region, take)];
    add(region, 2).unwrap();
    takers.into_iter().for_each(|taker| taker.join().unwrap());
    assert_eq!(final_value(region), 0);
}

/// The first waiter's guard is true only for a moment, and the second's stays true.
fn an_heir_against_a_thread_that_overtakes(region: &Shared) {
    let fleeting =
        spawn(region, |r| r.when(|n| n.get() == 1).map(|held| assert_eq!(held.get(), 1)));
    let steady = spawn(region, |r| r.when(|n| n.get() >= 1).map(drop));
    add(region, 1).unwrap();
    add(region, 1).unwrap();
    steady.join().unwrap();
    region.close();
    assert_ne!(fleeting.join(), Err(Error::Timeout));
}

/// The timed waiter only looks, so the other must get the item whatever becomes of it.
fn a_timeout_against_being_chosen(region: &Shared) {
    let timed = spawn(region, |r| r.when_for(|n| n.get() > 0, TIMEOUT).map(drop));
    let patient = spawn(region, take);
    add(region, 1).unwrap();
    model::expire();
    patient.join().unwrap();
    assert_ne!(timed.join(), Err(Error::Closed));
    assert_eq!(final_value(region), 0);
}

fn delegate_take(region: &Region<Number>) -> Result<(), Error> {
    region.delegate_for(|n| n.get() > 0, |n| n.add(-1), TIMEOUT)
}

fn a_timeout_against_a_delegated_run(region: &Shared) {
    let (timed, giver) = (spawn(region, delegate_take), spawn(region, |r| add(r, 1)));
    model::expire();
    giver.join().unwrap();
    let ran = timed.join().is_ok();
    assert_eq!(final_value(region), i64::from(!ran));
}

fn a_chain_of_delegated_bodies(region: &Shared) {
    let links =
        [2, 1].map(|turn| spawn(region, move |r| r.delegate(|n| n.get() == turn, |n| n.add(1))));
    add(region, 1).unwrap();
    links.into_iter().for_each(|link| link.join().unwrap());
    assert_eq!(final_value(region), 3);
}

fn close_against_an_exit_and_a_waiter(region: &Shared) {
    let (taker, giver) = (spawn(region, take), spawn(region, |r| add(r, 1)));
    region.close();
    let (took, gave) = (taker.join(), giver.join());
    assert!(matches!((took, gave), (Err(Error::Closed), _) | (Ok(()), Ok(()))));
    assert!(!region.is_held() && region.waiting() == 0);
}

fn close_against_a_timeout_and_a_delegated_run(region: &Shared) {
    let timed = spawn(region, |r| {
        let mut ran = false;
        let result = r.delegate_for(|n| n.get() > 0, |_| ran = true, TIMEOUT);
        assert_eq!(ran, result.is_ok());
    });
    let giver = spawn(region, |r| add(r, 1));
    model::expire();
    region.close();
    timed.join();
    assert_ne!(giver.join(), Err(Error::Timeout));
    assert!(!region.is_held() && region.waiting() == 0);
}

fn close_against_a_wait_from_inside(region: &Shared) {
    let mut held = region.enter().unwrap();
    let closer = spawn(region, |r| {
        let mut held = r.enter().unwrap();
        r.close();
        held.add(1);
    });
    assert_eq!(held.wait(|_| false), Err(Error::Closed));
    assert_eq!(held.get(), 1);
    drop(held);
    closer.join();
}

fn keyed_waiters_against_an_exit(region: &Shared) {
    let second = spawn(region, |r| r.when_at_least(Number::get, 2).map(|held| held.get()));
    let first = spawn(region, |r| r.when_equal(Number::get, 1).map(|mut held| held.add(1)));
    add(region, 1).unwrap();
    assert_eq!((first.join(), second.join()), (Ok(()), Ok(2)));
}

fn a_keyed_leader_times_out(region: &Shared) {
    let never = || Condition::at_most(Number::get, -1);
    let leader =
        spawn(region, move |r| r.when_with(never(), Options::new().timeout(TIMEOUT)).err());
    let member = spawn(region, |r| r.when_equal(Number::get, 1).map(drop));
    add(region, 1).unwrap();
    model::expire();
    assert_eq!((leader.join(), member.join()), (Some(Error::Timeout), Ok(())));
}

fn look_unless_cancelled(region: &Shared, token: &CancelToken) -> Joined<Result<(), Error>> {
    let token = token.child();
    spawn(region, move |r| {
        r.when_with(Condition::guard(|n: &Number| n.get() > 0), Options::new().token(&token))
            .map(drop)
    })
}

fn cancel_against_being_chosen(region: &Shared) {
    let token = CancelToken::new();
    let (cancellable, patient) = (look_unless_cancelled(region, &token), spawn(region, take));
    add(region, 1).unwrap();
    token.cancel();
    patient.join().unwrap();
    assert!(matches!(cancellable.join(), Ok(()) | Err(Error::Cancelled)));
    assert_eq!(final_value(region), 0);
}

fn cancel_against_going_to_sleep(region: &Shared) {
    let token = CancelToken::new();
    let cancellable = look_unless_cancelled(region, &token);
    token.cancel();
    assert_eq!(cancellable.join(), Err(Error::Cancelled));
}

/// A region that one of its users drops. Its memory stays, so that loom can see late accesses.
#[derive(Clone, Copy)]
struct Doomed(NonNull<Region<Number>>);

// SAFETY: it stands for a `&Region`.
unsafe impl Send for Doomed {}

impl Doomed {
    fn play(like: &Shared, parts: &[fn(&Region<Number>) -> bool], meanwhile: fn()) {
        let mut memory =
            Box::new(ManuallyDrop::new(Region::with_engine(Number(Cell::new(0)), like.engine())));
        let doomed = Self(NonNull::from(&mut **memory));
        let users: Vec<_> =
            parts.iter().map(|&part| spawn(like, move |_| doomed.act(part))).collect();
        meanwhile();
        assert_eq!(users.into_iter().map(Joined::join).filter(|&freed| freed).count(), 1);
    }

    /// `part` says whether it was the last user.
    fn act(self, part: fn(&Region<Number>) -> bool) -> bool {
        // SAFETY: this is what is under test.
        unsafe { part(self.0.as_ref()).then(|| self.0.drop_in_place()).is_some() }
    }
}

fn the_last_user_frees_the_region(like: &Shared) {
    let first = |r: &Region<Number>| add(r, 1).is_err();
    Doomed::play(like, &[|r| take(r).is_ok(), first], || ());
}

fn a_served_waiter_that_times_out_is_not_the_last_user(like: &Shared) {
    let second = |r: &Region<Number>| {
        let step = |timeout| r.delegate_for(|n| n.get() == 1, |n| n.add(1), timeout);
        step(TIMEOUT).or_else(|_| step(Duration::MAX)).is_err()
    };
    let first_and_last =
        |r: &Region<Number>| add(r, 1).and_then(|()| r.delegate(|n| n.get() == 2, |_| ())).is_ok();
    Doomed::play(like, &[second, first_and_last], model::expire);
}

fn a_waiter_frees_the_region_once_it_is_closed(like: &Shared) {
    Doomed::play(like, &[|r| take(r) == Err(Error::Closed), |r| (r.close(), false).1], || ());
}

#[test]
fn a_served_waiter_frees_the_region() {
    explore(Engine::Relay, 3, |like| {
        Doomed::play(
            like,
            &[|r| r.delegate(|n| n.get() == 1, |_| ()).is_ok(), |r| add(r, 1).is_err()],
            || (),
        );
    });
}
