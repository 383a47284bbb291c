//! Futures, under tokio and under `futures-executor`.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use futures_executor::block_on;
use whenlock::{CancelToken, Condition, Engine, Error, Options, Region};

use crate::random::Random;
use crate::support::{SHORT, until, waiter, watched};

fn poll_once<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

fn tokio() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap()
}

#[test]
fn tasks_and_threads_pass_every_item_once_under_random_cancellation() {
    const ITEMS: u32 = 4000;
    let queue = Arc::new(Region::new(VecDeque::new()));
    let consume = |seed| {
        let queue = Arc::clone(&queue);
        async move {
            let (mut random, mut taken) = (Random(seed), vec![]);
            loop {
                let options = if seed % 3 == 1 { Options::new() } else { Options::new().queued() };
                let has_item = Condition::guard(|q: &VecDeque<u32>| !q.is_empty());
                let mut entry = pin!(queue.when_async_with(has_item, options));
                let result = match random.below(3) {
                    0 => entry.await,
                    _ => {
                        match std::future::poll_fn(|cx| Poll::Ready(entry.as_mut().poll(cx))).await
                        {
                            Poll::Ready(result) => result,
                            Poll::Pending => {
                                tokio::task::yield_now().await;
                                continue; // dropped while waiting, or just woken
                            }
                        }
                    }
                };
                let Ok(mut held) = result else { return taken };
                tokio::task::yield_now().await; // the body awaits, and may change threads
                taken.extend(held.pop_front());
            }
        }
    };
    let mut taken = watched(|| {
        let runtime = tokio();
        let tasks: Vec<_> = (0..6).map(|seed| runtime.spawn(consume(seed))).collect();
        thread::scope(|threads| {
            let other_executor = threads.spawn(|| block_on(consume(9)));
            let thread = threads.spawn(|| {
                Vec::from_iter(std::iter::from_fn(|| {
                    queue.when(|q| !q.is_empty()).ok()?.pop_front()
                }))
            });
            for item in 0..ITEMS {
                queue.delegate(|q| q.len() < 3, |q| q.push_back(item)).unwrap();
            }
            queue.when(|q| q.is_empty()).map(|_held| queue.close()).unwrap();
            let by_tasks = tasks.into_iter().flat_map(|task| runtime.block_on(task).unwrap());
            by_tasks
                .chain(other_executor.join().unwrap())
                .chain(thread.join().unwrap())
                .collect::<Vec<_>>()
        })
    });
    taken.sort();
    assert!(taken.into_iter().eq(0..ITEMS));
}

#[test]
fn keyed_tasks_take_turns_and_the_runtimes_timeout_works() {
    let turn = Arc::new(Region::new(0));
    watched(|| {
        tokio().block_on(async {
            for ticket in (0..200).rev() {
                let turn = Arc::clone(&turn);
                tokio::spawn(async move {
                    *turn
                        .when_async_with(Condition::equal(|n| *n, ticket), Options::new())
                        .await
                        .unwrap() += 1
                });
            }
            assert_eq!(
                *turn
                    .read_async_with(Condition::at_least(|n| *n, 200), Options::new())
                    .await
                    .unwrap(),
                200
            );
            assert!(tokio::time::timeout(SHORT, turn.when_async(|n| *n < 0)).await.is_err());
        })
    });
    assert_eq!(turn.waiting(), 0);
}

#[test]
fn a_woken_future_that_is_never_polled_again_holds_nobody_up() {
    let region = Region::new(false);
    let mut future = pin!(region.when_async(|open| *open));
    assert!(poll_once(future.as_mut()).is_pending());
    // It loses often enough to be overdue, so that others wait a moment for it.
    for _ in 0..4 {
        *region.enter().unwrap() = true;
        *region.enter().unwrap() = false;
        let held = block_on(region.when_async(|_| true)).unwrap();
        assert!(poll_once(future.as_mut()).is_pending());
        drop(held);
    }
    watched(|| {
        thread::scope(|threads| {
            let thread = waiter(threads, &region, || region.when(|open| *open).is_ok());
            *region.enter().unwrap() = true;
            assert!(thread.join().unwrap());
        })
    });
}

#[test]
fn a_task_gets_into_a_region_that_threads_never_leave_idle() {
    let (region, entries) = (Region::new(()), AtomicU32::new(0));
    watched(|| {
        thread::scope(|threads| {
            for _ in 0..2 {
                threads.spawn(|| {
                    while let Ok(_held) = region.enter() {
                        entries.fetch_add(1, Relaxed);
                        thread::sleep(Duration::from_micros(200));
                    }
                });
            }
            until(|| entries.load(Relaxed) > 10);
            assert!((0..10).all(|_| block_on(region.when_async(|()| true)).is_ok()));
            region.close();
        })
    });
}

#[test]
fn a_forgotten_future_is_never_evaluated_once_its_region_has_moved() {
    static CALLS: AtomicU32 = AtomicU32::new(0);

    let (region, token) = (Box::new(Region::new(String::from("state"))), CancelToken::new());
    let guard = Condition::guard(|state: &String| {
        CALLS.fetch_add(1, Relaxed) == u32::MAX || state.is_empty()
    });
    let mut future = Box::pin(region.when_async_with(guard, Options::new().token(&token)));
    assert!(poll_once(future.as_mut()).is_pending());
    std::mem::forget(future);
    drop(token);

    let (moved, before) = (*region, CALLS.load(Relaxed));
    moved.enter().unwrap().clear();
    assert_eq!(CALLS.load(Relaxed), before);
    assert!(moved.enter_for(Duration::ZERO).is_ok());
}

#[test]
fn a_token_or_close_ends_a_tasks_wait() {
    let (region, token) = (&Region::new(()), &CancelToken::new());
    watched(|| {
        thread::scope(|threads| {
            let wait = move |options| {
                block_on(region.when_async_with(Condition::guard(|()| false), options)).err()
            };
            let cancelled = waiter(threads, region, move || wait(Options::new().token(token)));
            let closed = waiter(threads, region, move || wait(Options::new()));
            token.cancel();
            assert_eq!(cancelled.join().unwrap(), Some(Error::Cancelled));
            region.close();
            assert_eq!(closed.join().unwrap(), Some(Error::Closed));
        })
    });
}

#[test]
fn what_a_future_cannot_do_is_an_error() {
    let (rem, relay) = (Region::with_engine((), Engine::Rem), Region::new(()));
    assert_eq!(block_on(rem.when_async(|()| true)).err(), Some(Error::Unsupported));
    let timed = relay.when_async_with(Condition::always(), Options::new().timeout(SHORT));
    assert_eq!(block_on(timed).err(), Some(Error::Unsupported));
    let _held = relay.enter().unwrap();
    assert_eq!(watched(|| block_on(relay.when_async(|()| true)).err()), Some(Error::Deadlock));
}
