//! One run of one contender on one row for tokio tasks, printed as JSON.
//!
//! usage: rust-tasks limit-TASKS|lock-TASKS queued|when|tokio ROUNDS

mod stopwatch;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Barrier, Mutex, Semaphore};
use tokio::task::{JoinSet, yield_now};
use whenlock::{Condition, Options, Region};

use self::stopwatch::Stopwatch;

const PERMITS: usize = 10;

/// What every contender does with its permit or its lock.
async fn use_one_of(most: usize) {
    static INSIDE: AtomicUsize = AtomicUsize::new(0);

    assert!(INSIDE.fetch_add(1, Relaxed) < most);
    yield_now().await;
    INSIDE.fetch_sub(1, Relaxed);
}

async fn limit_by_region() {
    static FREE: Region<usize> = Region::new(PERMITS);

    *FREE.when_async(|free| *free > 0).await.unwrap() -= 1;
    use_one_of(PERMITS).await;
    *FREE.when_async(|_| true).await.unwrap() += 1;
}

async fn limit_by_queued_region() {
    static FREE: Region<usize> = Region::new(PERMITS);

    let options = Options::new().queued();
    *FREE.when_async_with(Condition::guard(|free| *free > 0), options).await.unwrap() -= 1;
    use_one_of(PERMITS).await;
    *FREE.when_async_with(Condition::always(), options).await.unwrap() += 1;
}

async fn limit_by_tokio() {
    static FREE: Semaphore = Semaphore::const_new(PERMITS);

    let _permit = FREE.acquire().await.unwrap();
    use_one_of(PERMITS).await;
}

async fn lock_by_region() {
    static LOCK: Region<()> = Region::new(());

    let _held = LOCK.when_async(|()| true).await.unwrap();
    use_one_of(1).await;
}

async fn lock_by_queued_region() {
    static LOCK: Region<()> = Region::new(());

    let _held = LOCK.when_async_with(Condition::always(), Options::new().queued()).await.unwrap();
    use_one_of(1).await;
}

async fn lock_by_tokio() {
    static LOCK: Mutex<()> = Mutex::const_new(());

    let _held = LOCK.lock().await;
    use_one_of(1).await;
}

async fn measure<F: Future + Send>(
    tasks: usize,
    rounds: usize,
    item: impl Fn() -> F + Copy + Send + 'static,
) {
    let (start, mut all) = (&*Box::leak(Box::new(Barrier::new(tasks + 1))), JoinSet::new());
    for _ in 0..tasks {
        all.spawn(async move {
            start.wait().await;
            for _ in 0..rounds {
                item().await;
            }
        });
    }
    let stopwatch = Stopwatch::start();
    start.wait().await;
    all.join_all().await;
    println!("{{{}}}", stopwatch.stop(tasks * rounds));
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let (shape, tasks) = arguments[1].split_once('-').unwrap();
    let (tasks, rounds) = (tasks.parse().unwrap(), arguments[3].parse().unwrap());
    // These rows use no timer, and a runtime that has them is slower.
    tokio::runtime::Builder::new_multi_thread().build().unwrap().block_on(async {
        match (shape, arguments[2].as_str()) {
            ("limit", "when") => measure(tasks, rounds, limit_by_region).await,
            ("limit", "queued") => measure(tasks, rounds, limit_by_queued_region).await,
            ("limit", "tokio") => measure(tasks, rounds, limit_by_tokio).await,
            ("lock", "when") => measure(tasks, rounds, lock_by_region).await,
            ("lock", "queued") => measure(tasks, rounds, lock_by_queued_region).await,
            ("lock", "tokio") => measure(tasks, rounds, lock_by_tokio).await,
            other => panic!("there is no row and contender {other:?}"),
        }
    });
}
