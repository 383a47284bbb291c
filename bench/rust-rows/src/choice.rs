//! Four producers fill a bounded queue each, and one consumer serves whichever has an item. Each item
//! takes W microseconds to make, and as many to use.
//!
//! usage: rust-choice choice-4/W choose|crossbeam ROUNDS

mod stopwatch;

use std::collections::VecDeque;
use std::sync::Barrier;
use std::thread;

use crossbeam_channel::{bounded, select};
use crossbeam_utils::CachePadded;
use whenlock::{Arm, Options, Region, choose};

use self::stopwatch::Stopwatch;

const QUEUES: usize = 4;
const SLOTS: usize = 16;

/// The same steps as those of the native rows.
fn compute(steps: u64) {
    let mut value = 1usize;
    for _ in 0..steps {
        value = value
            .wrapping_mul(6364136223846793005u64 as usize)
            .wrapping_add(1442695040888963407u64 as usize);
        // SAFETY: it is no instruction at all, and only hides the value from the compiler.
        unsafe { std::arch::asm!("/* {} */", inout(reg) value, options(nomem, nostack)) };
    }
}

/// `take` gives a queue's index, and its next item.
fn measure(
    rounds: usize,
    steps: u64,
    put: impl Fn(usize, usize) + Sync,
    take: impl Fn() -> (usize, usize),
) {
    let work = || compute(steps);
    let start = Barrier::new(QUEUES + 1);
    thread::scope(|threads| {
        for queue in 0..QUEUES {
            let (put, start) = (&put, &start);
            threads.spawn(move || {
                start.wait();
                for item in 0..rounds {
                    work();
                    put(queue, item);
                }
            });
        }
        let (stopwatch, mut next) = (Stopwatch::start(), [0; QUEUES]);
        start.wait();
        for _ in 0..QUEUES * rounds {
            let (queue, item) = take();
            assert_eq!(item, next[queue]);
            next[queue] += 1;
            work();
        }
        println!("{{{}}}", stopwatch.stop(QUEUES * rounds));
    });
}

fn by_regions(rounds: usize, steps: u64) {
    let queues = [(); QUEUES].map(|()| CachePadded::new(Region::new(VecDeque::new())));
    let put = |queue: usize, item| queues[queue].when(|q| q.len() < SLOTS).unwrap().push_back(item);
    measure(rounds, steps, put, || {
        let arms = queues.each_ref().map(|queue| {
            Arm::new(queue, |q: &VecDeque<_>| !q.is_empty(), |q| q.pop_front().unwrap())
        });
        choose(arms, Options::new()).unwrap()
    });
}

fn by_channels(rounds: usize, steps: u64) {
    let channels = [(); QUEUES].map(|()| bounded(SLOTS));
    let [a, b, c, d] = channels.each_ref().map(|(_, receiver)| receiver);
    let put = |queue: usize, item| channels[queue].0.send(item).unwrap();
    measure(rounds, steps, put, || {
        select! {
            recv(a) -> item => (0, item.unwrap()),
            recv(b) -> item => (1, item.unwrap()),
            recv(c) -> item => (2, item.unwrap()),
            recv(d) -> item => (3, item.unwrap()),
        }
    });
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let micros: f64 = arguments[1].split_once('/').unwrap().1.parse().unwrap();
    let steps_per_micro: f64 = std::env::var("STEPS_PER_US").unwrap().parse().unwrap();
    let run = if arguments[2] == "choose" { by_regions } else { by_channels };
    run(arguments[3].parse().unwrap(), (micros * steps_per_micro) as u64);
}
