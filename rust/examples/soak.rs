//! Mixes every operation with injected delays, until a number of minutes or of entries is reached.
//!
//! usage: soak MINUTES [ENTRIES [SEED]]
//!
//! Each short episode draws an engine, a crowd and a mix. Half of its threads put items on a shelf
//! and half take them. Every call that gives up is made again, sooner or later with no limit, so a
//! lost wake-up is a stall, and the watchdog then prints the seed and the waiters.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use futures_executor::block_on;
use whenlock::{CancelToken, Condition, Engine, Error, Options, Region};

#[path = "../tests/suite/random.rs"]
mod random;
use random::Random;

impl Random {
    fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }
}

#[derive(Default)]
struct Shelf {
    level: i64,
    moves: u64,
    writing: AtomicBool,
}

#[derive(Debug)]
struct Episode {
    engine: Engine,
    pairs: u64,
    capacity: i64,
    rounds: u64,
    /// One call in this many has a delay in its guard or body.
    delays: u64,
    /// One call in this many takes another form than a plain `when` or `delegate`.
    variety: u64,
}

impl Episode {
    fn draw(random: &mut Random) -> Self {
        let engine = if random.one_in(5) { Engine::Rem } else { Engine::Relay };
        // A calm episode is long and mostly runs. A wild one is short and mostly waits.
        let calm = engine == Engine::Relay && random.one_in(2);
        let pairs = 1 << random.below(5);
        Self {
            engine,
            pairs,
            capacity: if calm { 64 << random.below(5) } else { 1 << random.below(4) },
            rounds: if calm { 500_000 } else { 400 } / pairs,
            delays: if calm { 20_000 } else { 4 << random.below(6) },
            variety: if calm { 200 } else { 2 },
        }
    }
}

fn delay(kind: u64) {
    match kind {
        0 => thread::yield_now(),
        1 => thread::sleep(Duration::from_micros(20)),
        _ => (0..kind * 20).for_each(|_| std::hint::spin_loop()),
    }
}

/// Tries to change the level by `step`, and says whether it did.
fn attempt(
    region: &Region<Shelf>,
    episode: &Episode,
    token: &CancelToken,
    step: i64,
    random: &mut Random,
) -> Result<bool, Error> {
    let (capacity, relay) = (episode.capacity, episode.engine == Engine::Relay);
    let pause = random.one_in(episode.delays).then(|| (random.one_in(2), random.below(6)));
    let fits = move |shelf: &Shelf| {
        assert!(!shelf.writing.load(Relaxed), "a guard overlapped a body");
        pause.filter(|&(in_guard, _)| in_guard).inspect(|&(_, kind)| delay(kind));
        (0..=capacity).contains(&(shelf.level + step))
    };
    let change = move |shelf: &mut Shelf| {
        assert!(
            (0..=capacity).contains(&(shelf.level + step)),
            "a body started with its guard false"
        );
        assert!(!shelf.writing.swap(true, Relaxed), "two bodies overlapped");
        pause.filter(|&(in_guard, _)| !in_guard).inspect(|&(_, kind)| delay(kind));
        (shelf.level, shelf.moves) = (shelf.level + step, shelf.moves + 1);
        shelf.writing.swap(false, Relaxed)
    };
    if !random.one_in(episode.variety) {
        return if random.one_in(2) {
            region.delegate(fits, change)
        } else {
            Ok(change(&mut *region.when(fits)?))
        };
    }

    let level: fn(&Shelf) -> i64 = |shelf| shelf.level;
    let keyed = if step > 0 {
        Condition::at_most(level, capacity - 1)
    } else if random.one_in(2) {
        Condition::not_equal(level, 0)
    } else {
        Condition::at_least(level, 1)
    };
    let (child, brief) = (token.child(), Duration::from_micros(random.below(100)));
    let limits = [
        Options::new(),
        Options::new().timeout(brief),
        Options::new().token(&child),
        Options::new().only_if(),
    ];
    let options = limits[random.below(4) as usize];
    let of_task = if random.one_in(3) { Options::new() } else { Options::new().queued() };
    match random.below(if relay { 8 } else { 5 }) {
        0 => region.delegate_with(keyed, change, options),
        1 => region.delegate_with(Condition::guard(fits), change, options),
        2 => Ok(change(&mut *region.when_with(keyed, options)?)),
        3 => Ok(change(&mut region.choose(&[&|_| false, &fits], options)?.1)),
        4 => {
            let mut held = region.enter()?;
            held.wait_with(Condition::guard(fits), options).map(|()| change(&mut held))
        }
        5 => region
            .read_with(Condition::guard(fits), options)
            .map(|held| !fits(&held) && unreachable!("a reader saw a change")),
        6 => Ok(change(&mut *block_on(region.when_async_with(keyed, of_task.token(&child)))?)),
        _ => {
            let mut dropped_soon = pin!(region.when_async_with(Condition::guard(fits), of_task));
            match dropped_soon.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(held) => Ok(change(&mut *held?)),
                Poll::Pending => Ok((delay(random.below(6)), false).1),
            }
        }
    }
}

/// Returns the number of bodies that ran.
fn play(region: &Region<Shelf>, episode: &Episode, seed: u64) -> u64 {
    let tokens = Region::new(CancelToken::new());
    let working = AtomicU64::new(2 * episode.pairs);
    thread::scope(|threads| {
        for worker in 0..2 * episode.pairs {
            let (tokens, working) = (&tokens, &working);
            threads.spawn(move || {
                let (mut random, step) =
                    (Random(seed ^ worker << 40), if worker % 2 == 0 { 1 } else { -1 });
                let (mut token, mut done) = (CancelToken::new(), 0);
                while done < episode.rounds {
                    if done % episode.variety == 0 {
                        // Now and then a worker cancels the waits of all the others.
                        let mut current = tokens.enter().unwrap();
                        if random.one_in(16) {
                            std::mem::take(&mut *current).cancel();
                        }
                        token = current.clone();
                    }
                    match attempt(region, episode, &token, step, &mut random) {
                        Ok(changed) => done += u64::from(changed),
                        Err(error) => assert!(matches!(
                            error,
                            Error::Timeout | Error::Cancelled | Error::GuardFalse
                        )),
                    }
                }
                // The last one closes the region on the others, who wait for that.
                if working.fetch_sub(1, Relaxed) == 1 {
                    let held = region.enter().unwrap();
                    assert_eq!(
                        (held.level, held.moves),
                        (0, 2 * episode.pairs * episode.rounds),
                        "an item was lost or doubled"
                    );
                    region.close();
                } else {
                    assert_eq!(region.when(|_| false).err(), Some(Error::Closed));
                }
            });
        }
    });
    assert!(!region.is_held() && region.waiting() == 0);
    2 * episode.pairs * episode.rounds
}

fn main() {
    let mut numbers = std::env::args()
        .skip(1)
        .map(|word| word.parse::<f64>().expect("usage: soak MINUTES [ENTRIES [SEED]]"));
    let end = Instant::now() + Duration::from_secs_f64(60.0 * numbers.next().unwrap_or(1.0));
    let enough =
        numbers.next().filter(|&entries| entries > 0.0).map_or(u64::MAX, |entries| entries as u64);
    let first_seed = numbers
        .next()
        .map_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(), |seed| seed as u64);

    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        eprintln!("the soak started at seed {first_seed}");
        std::process::exit(1);
    }));

    let (mut entries, mut wild_entries, mut seed) = (0, 0, first_seed);
    while entries < enough && Instant::now() < end {
        let episode = &Episode::draw(&mut Random(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let region = &Region::with_engine(Shelf::default(), episode.engine);
        let (finished, watchdog) = mpsc::channel();
        let bodies = thread::scope(|threads| {
            threads.spawn(move || finished.send(play(region, episode, seed)));
            let stalled = |_| panic!("stalled at seed {seed}: {episode:?}\n{}", region.dump());
            watchdog.recv_timeout(Duration::from_secs(60)).unwrap_or_else(stalled)
        });
        entries += bodies;
        wild_entries += if episode.variety == 2 { bodies } else { 0 };
        seed += 1;
    }
    println!(
        "no fault in {entries} entries, {wild_entries} of them in wild episodes: seeds {first_seed} to {}",
        seed - 1
    );
}
