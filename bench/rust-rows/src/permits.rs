//! One run of one contender on a pool of tokio tasks, as bench/pools.py describes it.
//!
//! usage: rust-permits permits-CLIENTS/PERMITS/LONGEST_US when|fair|tokio MILLISECONDS

mod stopwatch;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::{Barrier, Semaphore};
use tokio::task::JoinSet;
use whenlock::Region;

use self::stopwatch::Stopwatch;

trait Pool: Sync + 'static {
    fn take(&self) -> impl Future<Output = ()> + Send;
    fn give_back(&self) -> impl Future<Output = ()> + Send;
    fn free_permits(&self) -> usize;
}

impl Pool for Region<usize> {
    async fn take(&self) {
        *self.when_async(|free| *free > 0).await.unwrap() -= 1;
    }

    async fn give_back(&self) {
        *self.when_async(|_| true).await.unwrap() += 1;
    }

    fn free_permits(&self) -> usize {
        *self.enter().unwrap()
    }
}

impl Pool for Semaphore {
    async fn take(&self) {
        self.acquire().await.unwrap().forget();
    }

    async fn give_back(&self) {
        self.add_permits(1);
    }

    fn free_permits(&self) -> usize {
        self.available_permits()
    }
}

#[derive(Clone, Copy)]
struct Shape {
    clients: usize,
    permits: usize,
    longest_hold_us: usize,
    duration: Duration,
}

/// Gives the wait of each of its turns, in nanoseconds.
async fn client(me: usize, pool: &impl Pool, shape: Shape) -> Vec<u128> {
    static HOLDERS: AtomicUsize = AtomicUsize::new(0);

    let (mut waits, started) = (Vec::new(), Instant::now());
    while started.elapsed() < shape.duration {
        let hold_us = 100 + (1009 * me + 1793 * waits.len()) % (shape.longest_hold_us - 99);
        let asked = Instant::now();
        pool.take().await;
        waits.push(asked.elapsed().as_nanos());
        assert!(HOLDERS.fetch_add(1, Relaxed) < shape.permits);
        tokio::time::sleep(Duration::from_micros(hold_us as u64)).await;
        HOLDERS.fetch_sub(1, Relaxed);
        pool.give_back().await;
    }
    waits
}

async fn measure(pool: impl Pool, shape: Shape) {
    let (pool, start) = &*Box::leak(Box::new((pool, Barrier::new(shape.clients + 1))));
    let mut clients = JoinSet::new();
    for me in 0..shape.clients {
        clients.spawn(async move {
            start.wait().await;
            client(me, pool, shape).await
        });
    }
    let stopwatch = Stopwatch::start();
    start.wait().await;
    let waits = clients.join_all().await;
    assert_eq!(pool.free_permits(), shape.permits);
    let costs = stopwatch.stop(waits.iter().map(Vec::len).sum());
    println!(r#"{{{costs}, "waits_ns": {waits:?}}}"#);
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let mut numbers = arguments[1].strip_prefix("permits-").unwrap().split('/');
    let [clients, permits, longest_hold_us] =
        std::array::from_fn(|_| numbers.next().unwrap().parse().unwrap());
    let duration = Duration::from_millis(arguments[3].parse().unwrap());
    let shape = Shape { clients, permits, longest_hold_us, duration };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        match arguments[2].as_str() {
            "when" => measure(Region::new(permits), shape).await,
            "fair" => measure(Region::fair(permits), shape).await,
            "tokio" => measure(Semaphore::new(permits), shape).await,
            other => panic!("there is no contender {other}"),
        }
    });
}
