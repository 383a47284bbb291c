//! Futures are woken one at a time. The tests poll them by hand, and count. Most use `queued` ones, which
//! no watchdog wakes.

use std::cell::Cell;
use std::task::{Context, Poll, Waker};
use std::thread;

use whenlock::{AsyncHeld, CancelToken, Condition, Error, Options, Region};

use crate::by_hand::woken;
use crate::random::Random;
use crate::support::{waiter, watched};

const QUEUED: Options<'static> = Options::new().queued();

#[derive(Default)]
struct Stock {
    items: i64,
    evaluations: Cell<u32>,
}

fn items(stock: &Stock) -> i64 {
    stock.evaluations.set(stock.evaluations.get() + 1);
    stock.items
}

fn any() -> Condition<Stock, impl FnMut(&Stock) -> bool + Send> {
    Condition::guard(|stock| items(stock) > 0)
}

type Task<'r> = crate::by_hand::Task<'r, Result<AsyncHeld<'r, Stock>, Error>>;

fn pool<'r>(region: &'r Region<Stock>, size: usize, options: Options<'r>) -> Vec<Task<'r>> {
    (0..size).map(|_| Task::waiting(region.when_async_with(any(), options))).collect()
}

#[test]
fn one_item_wakes_one_task_and_takes_as_many_evaluations_however_many_wait() {
    let evaluations = [10, 1000].map(|size| {
        let region = Region::<Stock>::default();
        let mut tasks = pool(&region, size, QUEUED);
        *region.enter().unwrap() = Stock::default();
        for _ in 0..5 {
            region.enter().unwrap().items += 1;
            assert_eq!(woken(&tasks), [0]);
            tasks.remove(0).enter().items -= 1;
            assert_eq!(woken(&tasks), []);
        }
        region.enter().unwrap().evaluations.get()
    });
    assert_eq!(evaluations[0], evaluations[1]);
}

#[test]
fn the_turn_passes_on_when_a_task_enters_is_dropped_or_is_cancelled() {
    let (region, token) = (Region::<Stock>::default(), CancelToken::new());
    let mut tasks = pool(&region, 2, QUEUED);
    tasks.extend(pool(&region, 1, QUEUED.token(&token)));
    tasks.extend(pool(&region, 2, QUEUED));
    region.enter().unwrap().items = 9;

    assert_eq!(woken(&tasks), [0]);
    drop(tasks.remove(0).enter());
    assert_eq!(woken(&tasks), [0]);
    drop(tasks.remove(0));
    assert_eq!(woken(&tasks), [0]);
    token.cancel();
    assert!(matches!(tasks.remove(0).poll(), Poll::Ready(Err(Error::Cancelled))));
    assert_eq!(woken(&tasks), [0]);
}

#[test]
fn a_task_that_loses_keeps_its_place_and_passes_the_turn_to_one_that_can_go() {
    let region = Region::<Stock>::default();
    let mut tasks = pool(&region, 2, QUEUED);
    tasks.push(Task::waiting(region.when_async_with(Condition::at_most(items, -1), QUEUED)));
    region.enter().unwrap().items = 1;
    region.enter().unwrap().items = -1;
    assert!(tasks[0].poll().is_pending());
    assert_eq!(woken(&tasks), [2]);
    tasks.remove(2).enter().items = 1;
    assert_eq!(woken(&tasks), [0]);
}

#[test]
fn a_turn_that_ends_while_a_reader_is_inside_stops_new_readers_for_the_next_task() {
    let region = Region::new(0);
    let mut context = Context::from_waker(Waker::noop());
    let enter = || Box::pin(region.when_async_with(Condition::guard(|n| *n > 0), QUEUED));
    let read = || Box::pin(region.read_async_with(Condition::always(), Options::new()));
    let (mut first, mut second) = (enter(), enter());
    assert!(first.as_mut().poll(&mut context).is_pending());
    assert!(second.as_mut().poll(&mut context).is_pending());
    *region.enter().unwrap() = 1;

    let reader = read().as_mut().poll(&mut context);
    assert!(reader.is_ready());
    drop(first);
    assert!(read().as_mut().poll(&mut context).is_pending());
    drop(reader);
    assert!(second.as_mut().poll(&mut context).is_ready());
}

#[test]
fn a_broken_promise_holds_up_neither_threads_nor_other_futures() {
    let region = Region::<Stock>::default();
    let _never_polled = pool(&region, 2, QUEUED);
    let plain = pool(&region, 1, Options::new());
    region.enter().unwrap().items = 1;
    assert_eq!(woken(&plain), [0]);

    let numbers = Region::new(0);
    let mut stuck = Box::pin(numbers.when_async_with(Condition::guard(|n| *n > 0), QUEUED));
    assert!(stuck.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    watched(|| {
        thread::scope(|threads| {
            waiter(threads, &numbers, || drop(numbers.when(|n| *n == 2).unwrap()));
            *numbers.enter().unwrap() = 1;
            *numbers.enter().unwrap() = 2;
        })
    });
}

/// Whenever no task is woken and nobody is inside, no task's condition may be true.
#[test]
fn no_order_of_polls_drops_and_changes_leaves_an_eligible_task_asleep() {
    for seed in 0..300 {
        let (region, mut random) = (Region::<Stock>::default(), Random(seed));
        let mut tasks: Vec<(i64, Task<'_>)> = vec![];
        let (mut inside, mut level) = (None, 0);
        for _ in 0..200 {
            let (which, number) = (random.below(8) as usize, random.below(4) as i64);
            let mut poll = |which: usize, tasks: &mut Vec<(i64, _)>| {
                if let Poll::Ready(held) = Task::poll(&mut tasks[which].1) {
                    let (mut held, (target, _)) = (held.unwrap(), tasks.remove(which));
                    assert!(inside.is_none() && held.items >= target);
                    (held.items, level) = (number, number);
                    inside = Some(held);
                }
            };
            match random.below(6) {
                0 | 1 => {
                    let options = if random.below(5) == 0 { Options::new() } else { QUEUED };
                    let (target, keyed) = (random.below(4) as i64, random.below(2) == 0);
                    let guard = Condition::guard(move |stock: &Stock| stock.items >= target);
                    let task = match keyed {
                        true => Task::new(
                            region.when_async_with(Condition::at_least(items, target), options),
                        ),
                        false => Task::new(region.when_async_with(guard, options)),
                    };
                    tasks.push((target, task));
                    poll(tasks.len() - 1, &mut tasks);
                }
                2 if which < tasks.len() => drop(tasks.remove(which)),
                3 => inside = None,
                _ => {
                    let mut woken = (0..tasks.len()).filter(|&task| tasks[task].1.is_woken());
                    woken.nth(which % 2).inspect(|&task| poll(task, &mut tasks));
                }
            }
            if inside.is_none() && !tasks.iter().any(|(_, task)| task.is_woken()) {
                assert!(tasks.iter().all(|&(target, _)| level < target), "seed {seed}");
            }
        }
        drop((inside, tasks));
        assert!(!region.is_held() && region.waiting() == 0, "seed {seed}");
    }
}
