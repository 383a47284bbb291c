//! Mixes every operation with injected delays. It stops after MINUTES, or once WAITS entries have had to
//! wait, a tenth of that many on `rem`.
//!
//! usage: soak MINUTES [WAITS [SEED]]
//!
//! Each episode draws its shelves' engines, a crowd and a mix. Half of its threads put items on
//! a shelf and half take them. Every call that gives up is made again, sooner or later with no limit,
//! so a lost wake-up is a stall, and the watchdog then prints the seed and the waiters.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use futures_executor::block_on;
use whenlock::{
    Arm, CancelToken, Condition, Engine, Error, Options, Region, choose, choose_async, when_all,
    when_all_async_with, when_all_with,
};

#[path = "../tests/suite/random.rs"]
mod random;
use random::Random;

impl Random {
    fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }
}

const MOST_SHELVES: usize = 4;

thread_local! {
    /// The level that each shelf had when this thread first looked at it in the present call.
    static FIRST_SEEN: [Cell<Option<i64>>; MOST_SHELVES] = Default::default();
}

#[derive(Default)]
struct Shelf {
    index: usize,
    level: i64,
    moves: u64,
    writing: AtomicBool,
}

impl Shelf {
    /// The level, for a guard or a key.
    fn look(&self) -> i64 {
        FIRST_SEEN.with(|seen| seen[self.index].update(|first| first.or(Some(self.level))));
        self.level
    }
}

#[derive(Debug)]
struct Episode {
    /// One for each shelf.
    engines: Vec<Engine>,
    pairs: u64,
    capacity: i64,
    rounds: u64,
    /// One call in this many has a delay in its guard or body.
    delays: u64,
    /// One call in this many takes another form than a plain `when` or `delegate`.
    variety: u64,
}

fn draw_engine(random: &mut Random) -> Engine {
    if random.one_in(4) { Engine::Rem } else { Engine::Relay }
}

impl Episode {
    fn draw(random: &mut Random) -> Self {
        match random.below(16) {
            0 => Self::calm(random),
            1..=4 => Self::cramped(random),
            _ => Self::wild(random),
        }
    }

    /// It is long, and calls seldom wait.
    fn calm(random: &mut Random) -> Self {
        let (engines, pairs) = (vec![Engine::Relay], 1 << random.below(5));
        let (capacity, rounds) = (64 << random.below(5), 200_000 / pairs);
        Self { engines, pairs, capacity, rounds, delays: 20_000, variety: 200 }
    }

    /// It is long, and there is room for one item, so most calls wait.
    fn cramped(random: &mut Random) -> Self {
        let (engines, pairs) =
            (vec![draw_engine(random)], 1 + random.below(4) / 2 * random.below(4));
        // Every exit from `rem` wakes the whole crowd.
        let rounds = if engines == [Engine::Rem] { 50_000 / pairs.pow(3) } else { 50_000 / pairs };
        Self { engines, pairs, capacity: 1, rounds, delays: 2_000, variety: 20 }
    }

    /// It is short, and half of the calls take an unusual form.
    fn wild(random: &mut Random) -> Self {
        let shelves = if random.one_in(2) { 2 + random.below(MOST_SHELVES as u64 - 1) } else { 1 };
        let engines = (0..shelves).map(|_| draw_engine(random)).collect();
        let (pairs, capacity) = (1 << random.below(5), 1 << random.below(4));
        let (rounds, delays) = (400 / pairs, 4 << random.below(6));
        Self { engines, pairs, capacity, rounds, delays, variety: 2 }
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    entries: u64,
    in_wild_episodes: u64,
    /// Those of `when_all` and `choose`.
    of_several: u64,
    /// Those that found every guard false at first, or were served by a leaver. A wait for a region
    /// that was only held does not show.
    waited: u64,
    waited_on_rem: u64,
}

impl Tally {
    fn plus(self, more: Self) -> Self {
        Self {
            entries: self.entries + more.entries,
            in_wild_episodes: self.in_wild_episodes + more.in_wild_episodes,
            of_several: self.of_several + more.of_several,
            waited: self.waited + more.waited,
            waited_on_rem: self.waited_on_rem + more.waited_on_rem,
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

/// What one call is to do to a shelf.
#[derive(Clone, Copy)]
struct Move {
    step: i64,
    capacity: i64,
    /// Whether a delay is in the guard, and its kind.
    pause: Option<(bool, u64)>,
}

impl Move {
    fn fits_at(self, level: i64) -> bool {
        (0..=self.capacity).contains(&(level + self.step))
    }

    fn fits(self, shelf: &Shelf) -> bool {
        assert!(!shelf.writing.load(Relaxed), "a guard overlapped a body");
        self.pause.filter(|&(in_guard, _)| in_guard).inspect(|&(_, kind)| delay(kind));
        self.fits_at(shelf.look())
    }

    fn keyed(self, random: &mut Random) -> Condition<Shelf> {
        if self.step > 0 {
            Condition::at_most(Shelf::look, self.capacity - 1)
        } else if random.one_in(2) {
            Condition::not_equal(Shelf::look, 0)
        } else {
            Condition::at_least(Shelf::look, 1)
        }
    }

    fn make(self, shelf: &mut Shelf) -> Changed {
        assert!(self.fits_at(shelf.level), "a body started with its guard false");
        assert!(!shelf.writing.swap(true, Relaxed), "two bodies overlapped");
        self.pause.filter(|&(in_guard, _)| !in_guard).inspect(|&(_, kind)| delay(kind));
        (shelf.level, shelf.moves) = (shelf.level + self.step, shelf.moves + 1);
        shelf.writing.store(false, Relaxed);
        Some(shelf.index)
    }

    fn make_on_any(self, holds: &mut [impl std::ops::DerefMut<Target = Shelf>]) -> Changed {
        let held = holds.iter_mut().find(|shelf| self.fits_at(shelf.level));
        self.make(held.expect("a body started with its guard false"))
    }
}

/// The shelf that a call has changed, if any.
type Changed = Option<usize>;

/// Options for a thread's call, and for a task's.
fn draw_options<'t>(token: &'t CancelToken, random: &mut Random) -> [Options<'t>; 2] {
    let limits = [
        Options::new(),
        Options::new().timeout(Duration::from_micros(random.below(100))),
        Options::new().token(token),
        Options::new().only_if(),
    ];
    let of_task = if random.one_in(3) { Options::new() } else { Options::new().queued() };
    [limits[random.below(4) as usize], of_task]
}

/// Polls `future` once, and drops it a moment later if it is pending.
fn poll_once<T>(
    future: impl Future<Output = Result<T, Error>>,
    random: &mut Random,
) -> Result<Option<T>, Error> {
    let mut future = pin!(future);
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result.map(Some),
        Poll::Pending => Ok((delay(random.below(6)), None).1),
    }
}

fn attempt(
    region: &Region<Shelf>,
    episode: &Episode,
    token: &CancelToken,
    it: Move,
    random: &mut Random,
) -> Result<Changed, Error> {
    let (fits, change) = (move |shelf: &_| it.fits(shelf), move |shelf: &mut _| it.make(shelf));
    if !random.one_in(episode.variety) {
        return if random.one_in(2) {
            region.delegate(fits, change)
        } else {
            Ok(change(&mut *region.when(fits)?))
        };
    }

    let (keyed, child) = (it.keyed(random), token.child());
    let [options, of_task] = draw_options(&child, random);
    match random.below(if region.engine() == Engine::Relay { 8 } else { 5 }) {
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
            .map(|held| (assert!(fits(&held), "a reader saw a change"), None).1),
        6 => Ok(change(&mut *block_on(region.when_async_with(keyed, of_task.token(&child)))?)),
        _ => poll_once(region.when_async_with(Condition::guard(fits), of_task), random)
            .map(|held| held.and_then(|mut held| change(&mut held))),
    }
}

/// Makes the move on any one of `regions`, which it names in a random order.
fn attempt_on_several(
    regions: &[Region<Shelf>],
    token: &CancelToken,
    it: Move,
    random: &mut Random,
) -> Result<Changed, Error> {
    let mut named: Vec<_> = regions.iter().collect();
    (1..named.len()).for_each(|last| named.swap(last, random.below(last as u64 + 1) as usize));
    let form = random.below(7);
    if form >= 3 {
        named.retain(|region| region.engine() == Engine::Relay);
    }
    // Every shelf is emptied sooner or later, but one may never be filled again.
    let may_wait = it.step > 0 || named.len() == regions.len();
    if named.is_empty() {
        return Ok(None);
    }

    let child = token.child();
    let [options, of_task] = draw_options(&child, random);
    let any_fits = |shelves: &[&Shelf]| shelves.iter().any(|shelf| it.fits(shelf));
    let change = move |shelf: &mut _| it.make(shelf);
    let arms = || {
        let arm = |&region| Arm::new(region, move |shelf| it.fits(shelf), change);
        named.iter().map(arm).collect::<Vec<_>>()
    };
    match form {
        0 => Ok(it.make_on_any(&mut when_all_with(&named, any_fits, options)?)),
        1 => Ok(choose(arms(), options)?.1),
        2 => {
            let arm = |&region| Arm::with(region, it.keyed(random), change);
            Ok(choose(named.iter().map(arm).collect::<Vec<_>>(), options)?.1)
        }
        3 if may_wait => {
            let entry = when_all_async_with(&named, any_fits, of_task.token(&child));
            Ok(it.make_on_any(&mut block_on(entry)?))
        }
        4 if may_wait => Ok(block_on(choose_async(arms(), of_task.token(&child)))?.1),
        3 | 5 => poll_once(when_all_async_with(&named, any_fits, of_task), random)
            .map(|holds| it.make_on_any(&mut holds?)),
        _ => poll_once(choose_async(arms(), of_task), random).map(|chosen| chosen?.1),
    }
}

/// Makes one thread's share of the moves.
fn work(
    regions: &[Region<Shelf>],
    episode: &Episode,
    tokens: &Region<CancelToken>,
    step: i64,
    random: &mut Random,
) -> Tally {
    let (mut token, mut tally) = (CancelToken::new(), Tally::default());
    while tally.entries < episode.rounds {
        if tally.entries % episode.variety == 0 {
            // Now and then a worker cancels the waits of all the others.
            let mut current = tokens.enter().unwrap();
            if random.one_in(16) {
                std::mem::take(&mut *current).cancel();
            }
            token = current.clone();
        }
        let pause = random.one_in(episode.delays).then(|| (random.one_in(2), random.below(6)));
        let it = Move { step, capacity: episode.capacity, pause };
        let is_of_several = regions.len() > 1 && (step < 0 || random.one_in(2));
        let result = if is_of_several {
            attempt_on_several(regions, &token, it, random)
        } else {
            let region = &regions[random.below(regions.len() as u64) as usize];
            attempt(region, episode, &token, it, random)
        };
        let first_seen = FIRST_SEEN.with(|seen| seen.each_ref().map(Cell::take));
        match result {
            Ok(Some(shelf)) => {
                let waited = !first_seen.into_iter().flatten().any(|level| it.fits_at(level));
                tally = tally.plus(Tally {
                    entries: 1,
                    in_wild_episodes: (episode.variety == 2).into(),
                    of_several: is_of_several.into(),
                    waited: waited.into(),
                    waited_on_rem: (waited && episode.engines[shelf] == Engine::Rem).into(),
                });
            }
            Ok(None) | Err(Error::Timeout | Error::Cancelled | Error::GuardFalse) => {}
            Err(error) => panic!("a call failed with {error:?}"),
        }
    }
    tally
}

fn play(regions: &[Region<Shelf>], episode: &Episode, seed: u64) -> Tally {
    let (tokens, all) = (&Region::new(CancelToken::new()), &Vec::from_iter(regions));
    let working = &AtomicU64::new(2 * episode.pairs);
    let worker = |number: u64| {
        let step = if number.is_multiple_of(2) { 1 } else { -1 };
        let tally = work(regions, episode, tokens, step, &mut Random(seed ^ number << 40));
        // The last one closes the regions on the others, who wait for that.
        if working.fetch_sub(1, Relaxed) == 1 {
            let holds = when_all(all, |_| true).unwrap();
            let moves: u64 = holds.iter().map(|shelf| shelf.moves).sum();
            assert!(
                holds.iter().all(|shelf| shelf.level == 0)
                    && moves == 2 * episode.pairs * episode.rounds,
                "an item was lost or doubled"
            );
            regions.iter().for_each(Region::close);
        } else {
            let never = |region| Arm::new(region, |_| false, |_| ());
            let error = match number % 3 {
                0 => regions[0].when(|_| false).err(),
                1 => when_all(all, |_| false).err(),
                _ => choose(Vec::from_iter(regions.iter().map(never)), Options::new()).err(),
            };
            assert_eq!(error, Some(Error::Closed));
        }
        tally
    };
    let tally = thread::scope(|threads| {
        let spawn = |number| threads.spawn(move || worker(number));
        let workers: Vec<_> = (0..2 * episode.pairs).map(spawn).collect();
        workers.into_iter().map(|it| it.join().unwrap()).fold(Tally::default(), Tally::plus)
    });
    assert!(regions.iter().all(|region| !region.is_held() && region.waiting() == 0));
    tally
}

fn main() {
    let mut numbers = std::env::args()
        .skip(1)
        .map(|word| word.parse::<f64>().expect("usage: soak MINUTES [WAITS [SEED]]"));
    let end = Instant::now() + Duration::from_secs_f64(60.0 * numbers.next().unwrap_or(1.0));
    let enough = numbers.next().filter(|&waits| waits > 0.0).map_or(u64::MAX, |waits| waits as u64);
    let first_seed = numbers
        .next()
        .map_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(), |seed| seed as u64);

    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        eprintln!("the soak started at seed {first_seed}");
        std::process::exit(1);
    }));

    let (mut tally, mut seed) = (Tally::default(), first_seed);
    while (tally.waited < enough || tally.waited_on_rem < enough / 10) && Instant::now() < end {
        let episode = &Episode::draw(&mut Random(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let shelf =
            |(index, &engine)| Region::with_engine(Shelf { index, ..Shelf::default() }, engine);
        let regions = &Vec::from_iter(episode.engines.iter().enumerate().map(shelf));
        let (finished, watchdog) = mpsc::channel();
        tally = tally.plus(thread::scope(|threads| {
            threads.spawn(move || finished.send(play(regions, episode, seed)));
            let dumps = || regions.iter().map(Region::dump).collect::<String>();
            let stalled = |_| panic!("stalled at seed {seed}: {episode:?}\n{}", dumps());
            watchdog.recv_timeout(Duration::from_secs(60)).unwrap_or_else(stalled)
        }));
        seed += 1;
    }
    let Tally { entries, in_wild_episodes, of_several, waited, waited_on_rem } = tally;
    println!("no fault in {entries} entries: seeds {first_seed} to {}", seed - 1);
    println!("{in_wild_episodes} were in wild episodes, and {of_several} by when_all or choose");
    println!("{waited} had to wait, {waited_on_rem} of them on rem");
}
