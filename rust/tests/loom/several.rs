//! `when_all` and `choose`, on two regions.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use loom::future::block_on;
use whenlock::raw::RawRegion;
use whenlock::{
    Arm, CancelToken, Options, choose, choose_async, when_all, when_all_async, when_all_async_with,
    when_all_with,
};

use crate::*;

type Two = [Region<Number>; 2];
type Pair = Arc<Two>;

/// Makes a model of each function for each pair of engines that it names, with that bound on preemptions.
macro_rules! models {
    ($($name:ident: $preemptions:literal on $($engines:ident)*;)*) => {$(
        mod $name {
            use whenlock::Engine::*;
            $(
                #[test]
                fn $engines() {
                    let engines = models!(@$engines);
                    let test = move || super::$name(&engines.map(crate::zero).into());
                    crate::search(engines[1], $preemptions, test);
                }
            )*
        }
    )*};
    (@relay) => { [Relay, Relay] };
    (@mixed) => { [Rem, Relay] };
    (@rem) => { [Rem, Rem] };
}

models! {
    all_against_a_change_in_each: 3 on relay mixed rem;
    all_in_opposite_orders: 3 on relay mixed rem;
    all_against_entries_that_nest: 2 on mixed rem;
    a_claim_lapses_for_an_entry_that_nests: 1 on relay;
    all_against_a_single_waiter: 2 on relay rem;
    false_guards_do_not_wake_each_other: 2 on relay rem;
    all_against_close: 3 on relay rem;
    all_against_cancel: 3 on relay rem;
    all_against_a_timeout_and_a_change: 2 on relay rem;
    all_frees_the_regions_as_their_last_user: 2 on relay rem;
    a_closer_frees_the_regions_once_they_are_not_busy: 3 on relay rem;

    a_task_for_all_against_a_change_in_each: 3 on relay;
    a_task_for_all_against_a_thread_in_the_opposite_order: 3 on relay;
    a_task_for_all_against_a_drop: 2 on relay;
    a_task_for_all_against_close_while_a_region_is_held: 3 on relay;

    a_choice_against_an_item: 3 on relay mixed rem;
    a_choice_against_an_item_while_a_region_is_held: 3 on relay mixed rem;
    a_choice_against_close: 3 on relay mixed rem;
    two_choices_against_an_item_in_each: 2 on relay mixed;
    a_choice_that_is_cancelled_passes_its_turn_on: 2 on relay;
    a_choice_against_a_timeout_and_an_item: 3 on relay rem;
    a_choice_outwaits_a_leaver_in_its_guard: 2 on relay;

    a_task_that_chooses_against_an_item_and_close: 3 on relay;
    a_task_that_chooses_passes_on_the_turn_that_it_does_not_use: 3 on relay;
}

fn final_values(pair: &Two) -> [i64; 2] {
    pair.each_ref().map(final_value)
}

fn both_positive([a, b]: [&Number; 2]) -> bool {
    a.get() > 0 && b.get() > 0
}

/// Waits until both numbers are positive, and takes one from each.
fn take_both(pair: &Two, options: Options<'_>) -> Result<(), Error> {
    let holds = when_all_with(pair.each_ref(), both_positive, options)?;
    holds.into_iter().for_each(|mut held| held.add(-1));
    Ok(())
}

fn add_to_both(regions: [&Region<Number>; 2]) {
    when_all(regions, |_| true).unwrap().into_iter().for_each(|mut held| held.add(1));
}

fn poll_once<F: Future + Unpin>(future: &mut F) -> bool {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

fn all_against_a_change_in_each(pair: &Pair) {
    let call = spawn(pair, |pair| take_both(pair, Options::new()));
    pair.iter().rev().for_each(|region| add(region, 1).unwrap());
    call.join().unwrap();
    assert_eq!(final_values(pair), [0, 0]);
}

fn all_in_opposite_orders(pair: &Pair) {
    let calls =
        [spawn(pair, |[a, b]| add_to_both([a, b])), spawn(pair, |[a, b]| add_to_both([b, a]))];
    calls.into_iter().for_each(Joined::join);
    assert_eq!(final_values(pair), [2, 2]);
}

/// They go hand over hand, so the call fails often enough to claim one region while it waits for the other.
fn all_against_entries_that_nest(pair: &Pair) {
    let mut held = pair[1].enter().unwrap();
    let call = spawn(pair, |[a, b]| add_to_both([a, b]));
    for next in [0, 1] {
        thread::yield_now();
        held = pair[next].enter().unwrap();
        held.add(1);
    }
    drop(held);
    call.join();
    assert_eq!(final_values(pair), [2, 2]);
}

/// Each lease that ends lets loom switch threads for free, so this takes a lower bound.
fn a_claim_lapses_for_an_entry_that_nests(pair: &Pair) {
    all_against_entries_that_nest(pair);
}

/// The round for a body may end at the single waiter, which then owes the listener the next.
fn all_against_a_single_waiter(pair: &Pair) {
    add(&pair[1], 1).unwrap();
    let calls = [spawn(pair, |[a, _]| take(a)), spawn(pair, |it| take_both(it, Options::new()))];
    add(&pair[0], 2).unwrap();
    calls.into_iter().for_each(|call| call.join().unwrap());
    assert_eq!(final_values(pair), [0, 0]);
}

fn false_guards_do_not_wake_each_other(pair: &Pair) {
    let calls = [[0, 1], [1, 0]].map(|order| {
        spawn(pair, move |pair| {
            let tests = AtomicU32::new(0);
            // A call that polls tests once more before it sleeps.
            let guard = |_: [&Number; 2]| tests.fetch_add(1, Relaxed) >= 2;
            when_all(order.map(|index| &pair[index]), guard).err()
        })
    });
    pair[1].close();
    assert_eq!(calls.map(Joined::join), [Some(Error::Closed); 2]);
    assert_eq!(final_value(&pair[0]), 0);
}

fn all_against_close(pair: &Pair) {
    let call = spawn(pair, |pair| take_both(pair, Options::new()));
    add(&pair[0], 1).unwrap();
    pair[1].close();
    assert_eq!(call.join(), Err(Error::Closed));
    assert_eq!(final_value(&pair[0]), 1);
}

fn all_against_cancel(pair: &Pair) {
    let token = CancelToken::new();
    let mine = token.clone();
    let call = spawn(pair, move |pair| take_both(pair, Options::new().token(&mine)));
    token.cancel();
    assert_eq!(call.join(), Err(Error::Cancelled));
    assert_eq!(final_values(pair), [0, 0]);
}

fn all_against_a_timeout_and_a_change(pair: &Pair) {
    add(&pair[0], 1).unwrap();
    let call = spawn(pair, |pair| take_both(pair, Options::new().timeout(TIMEOUT)));
    let producer = spawn(pair, |[_, b]| add(b, 1));
    model::expire();
    producer.join().unwrap();
    let left = call.join().map_or_else(|error| (assert_eq!(error, Error::Timeout), 1).1, |()| 0);
    assert_eq!(final_values(pair), [left; 2]);
}

/// Regions that one of their users drops. Their memory stays, so that loom can see late accesses.
fn doomed(like: &Two) -> Arc<ManuallyDrop<Two>> {
    Arc::new(ManuallyDrop::new(like.each_ref().map(|region| zero(region.engine()))))
}

fn free(pair: &Two) {
    // SAFETY: this is what is under test.
    unsafe { std::ptr::from_ref(pair).cast_mut().drop_in_place() }
}

fn all_frees_the_regions_as_their_last_user(like: &Pair) {
    let pair = doomed(like);
    let last = spawn(&pair, |pair| take_both(pair, Options::new()).map(|()| free(pair)));
    spawn(&pair, |pair| add_to_both(pair.each_ref())).join();
    last.join().unwrap();
}

/// It is how C destroys a region. A call that has stood in line may touch it only while it is busy.
fn a_closer_frees_the_regions_once_they_are_not_busy(like: &Pair) {
    // SAFETY: a region starts with its raw region.
    let raw = |region| unsafe { &*std::ptr::from_ref::<Region<_>>(region).cast::<RawRegion>() };
    let is_choice = like[0].engine() == Engine::Rem;
    let pair = doomed(like);
    let call = spawn(&pair, move |pair| match is_choice {
        true => take_either(pair, Options::new()).err(),
        false => take_both(pair, Options::new()).err(),
    });
    let has_arrived = pair[0].waiting() == 1;
    pair.iter().for_each(Region::close);
    if has_arrived {
        thread::yield_now();
        if !pair.iter().any(|region| raw(region).is_busy()) {
            free(&pair);
        }
    }
    assert_eq!(call.join(), Some(Error::Closed));
}

fn a_task_for_all_against_a_change_in_each(pair: &Pair) {
    let task = spawn(pair, |pair| {
        let holds = block_on(when_all_async(pair.each_ref(), both_positive)).unwrap();
        holds.into_iter().for_each(|mut held| held.add(-1));
    });
    pair.iter().rev().for_each(|region| add(region, 1).unwrap());
    task.join();
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_task_for_all_against_a_thread_in_the_opposite_order(pair: &Pair) {
    let task = spawn(pair, |pair| {
        let entry = when_all_async_with(pair.each_ref(), |_| true, Options::new().queued());
        block_on(entry).unwrap().into_iter().for_each(|mut held| held.add(1));
    });
    spawn(pair, |[a, b]| add_to_both([b, a])).join();
    task.join();
    assert_eq!(final_values(pair), [2, 2]);
}

/// Loom's `Arc` also fails this if a listener's node leaks.
fn a_task_for_all_against_a_drop(pair: &Pair) {
    let task = spawn(pair, |pair| poll_once(&mut when_all_async(pair.each_ref(), both_positive)));
    let thread = spawn(pair, |[a, _]| take(a));
    add(&pair[0], 1).unwrap();
    thread.join().unwrap();
    assert!(!task.join());
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_task_for_all_against_close_while_a_region_is_held(pair: &Pair) {
    let inside = pair[0].enter().unwrap();
    let task = spawn(pair, |pair| block_on(when_all_async(pair.each_ref(), |_| true)).err());
    pair[1].close();
    assert_eq!(task.join(), Some(Error::Closed));
    drop(inside);
    assert_eq!(final_value(&pair[0]), 0);
}

type Taking<'r> = Arm<'r, Number, fn(&Number) -> bool, fn(&mut Number)>;

fn taking(region: &Region<Number>) -> Taking<'_> {
    Arm::new(region, |n| n.get() > 0, |n| n.add(-1))
}

/// Takes one from a number that is positive, and says which.
fn take_either(pair: &Two, options: Options<'_>) -> Result<usize, Error> {
    choose(pair.each_ref().map(taking), options).map(|(index, ())| index)
}

fn a_choice_against_an_item(pair: &Pair) {
    let call = spawn(pair, |pair| take_either(pair, Options::new()));
    add(&pair[1], 0).unwrap();
    add(&pair[0], 1).unwrap();
    assert_eq!(call.join(), Ok(0));
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_choice_against_an_item_while_a_region_is_held(pair: &Pair) {
    let inside = pair[0].enter().unwrap();
    let call = spawn(pair, |pair| take_either(pair, Options::new()));
    add(&pair[1], 1).unwrap();
    assert_eq!(call.join(), Ok(1));
    drop(inside);
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_choice_against_close(pair: &Pair) {
    let call = spawn(pair, |pair| take_either(pair, Options::new()));
    pair.iter().for_each(Region::close);
    assert_eq!(call.join(), Err(Error::Closed));
    assert!(pair.iter().all(|region| !region.is_held() && region.waiting() == 0));
}

/// One of them may be given both turns.
fn two_choices_against_an_item_in_each(pair: &Pair) {
    let calls = [(); 2].map(|()| spawn(pair, |pair| take_either(pair, Options::new())));
    pair.iter().for_each(|region| add(region, 1).unwrap());
    assert_eq!(calls.map(|call| call.join().unwrap()).iter().sum::<usize>(), 1);
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_choice_that_is_cancelled_passes_its_turn_on(pair: &Pair) {
    let token = CancelToken::new();
    let mine = token.clone();
    let cancellable = spawn(pair, move |[a, _]| {
        choose([Arm::new(a, |n| n.get() > 0, |_| ())], Options::new().token(&mine))
    });
    let patient = spawn(pair, |[a, _]| choose([taking(a)], Options::new()));
    add(&pair[0], 1).unwrap();
    token.cancel();
    patient.join().unwrap();
    assert!(matches!(cancellable.join(), Ok(_) | Err(Error::Cancelled)));
    assert_eq!(final_values(pair), [0, 0]);
}

fn a_choice_against_a_timeout_and_an_item(pair: &Pair) {
    let call = spawn(pair, |pair| take_either(pair, Options::new().timeout(TIMEOUT)));
    add(&pair[1], 1).unwrap();
    model::expire();
    let result = call.join();
    assert!(matches!(result, Ok(1) | Err(Error::Timeout)));
    assert_eq!(final_values(pair), [0, result.is_err().into()]);
}

fn a_choice_outwaits_a_leaver_in_its_guard(pair: &Pair) {
    let call = spawn(pair, |[a, b]| {
        let mut borrowed = Number(Cell::new(0));
        let never = Arm::new(a, |_| borrowed.get() < 0, |_| ());
        let chosen = choose((never, taking(b)), Options::new());
        borrowed.add(1);
        chosen
    });
    let leaver = spawn(pair, |[a, _]| add(a, 0));
    add(&pair[1], 1).unwrap();
    assert_eq!((call.join(), leaver.join()), (Ok((1, ())), Ok(())));
}

fn a_task_that_chooses_against_an_item_and_close(pair: &Pair) {
    let task =
        spawn(pair, |pair| block_on(choose_async(pair.each_ref().map(taking), Options::new())));
    pair[0].close();
    add(&pair[1], 1).unwrap();
    assert_eq!(task.join(), Ok((1, ())));
    assert_eq!(final_value(&pair[1]), 0);
}

fn a_task_that_chooses_passes_on_the_turn_that_it_does_not_use(pair: &Pair) {
    let queued = Options::new().queued();
    let mut first = choose_async(pair.each_ref().map(taking), queued);
    assert!(!poll_once(&mut first));
    let second = spawn(pair, move |[_, b]| block_on(choose_async([taking(b)], queued)));
    pair.iter().for_each(|region| add(region, 1).unwrap());
    assert!(poll_once(&mut first));
    assert_eq!(second.join(), Ok((0, ())));
    assert_eq!(final_values(pair), [0, 0]);
}
