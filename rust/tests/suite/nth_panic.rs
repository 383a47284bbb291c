//! Any user code that the library calls may panic. Each scene here is played once for every such
//! call, with just that one panicking. `make test` also runs this file under Valgrind.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use std::thread;
use std::time::Duration;

use whenlock::{
    Arm, CancelToken, Condition, Config, Engine, Error, Options, Region, choose, choose_async,
    when_all_async_with, when_all_with,
};

use crate::support::{is_idle, until, watched};

/// Counts the calls of user code, and makes one of them panic.
struct Calls {
    made: AtomicUsize,
    fatal: usize,
}

impl Calls {
    fn make(&self) {
        if self.made.fetch_add(1, SeqCst) == self.fatal {
            resume_unwind(Box::new("the nth call"));
        }
    }
}

/// Something of the user's, whose destructor is a call too.
struct Owned(Arc<Calls>);

impl Owned {
    fn call(&self) {
        self.0.make();
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.call();
    }
}

/// Every clone has a box of its own, so that Valgrind sees one that is leaked or used too late.
fn raw_waker(calls: &Arc<Calls>) -> RawWaker {
    static FUNCTIONS: RawWakerVTable = RawWakerVTable::new(clone, end, wake_by_ref, end);

    fn borrow<'a>(data: *const ()) -> &'a Owned {
        // SAFETY: it is a live waker's box.
        unsafe { &*data.cast() }
    }
    fn clone(data: *const ()) -> RawWaker {
        borrow(data).call();
        raw_waker(&borrow(data).0)
    }
    fn wake_by_ref(data: *const ()) {
        borrow(data).call();
    }
    fn end(data: *const ()) {
        // SAFETY: this is the last use of a waker's box.
        drop(unsafe { Box::from_raw(data.cast::<Owned>().cast_mut()) });
    }

    RawWaker::new(Box::into_raw(Box::new(Owned(calls.clone()))).cast(), &FUNCTIONS)
}

fn survive<R>(work: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

type Arms<'a, G, B> = [Arm<'a, i64, G, B>; 2];

struct Scene {
    calls: Arc<Calls>,
    region: Region<i64>,
    /// For calls on several regions. It is on `relay`.
    other: Region<i64>,
    token: CancelToken,
}

/// A future that is dropped once it has finished or panicked.
struct Task<'a>(Option<Pin<Box<dyn Future<Output = ()> + 'a>>>, &'a Arc<Calls>);

impl Task<'_> {
    fn poll(&mut self) {
        let Some(mut future) = self.0.take() else { return };
        // SAFETY: the functions keep the contract of a waker.
        let waker = unsafe { Waker::from_raw(raw_waker(self.1)) };
        if survive(|| future.as_mut().poll(&mut Context::from_waker(&waker))) == Some(Poll::Pending)
        {
            self.0 = Some(future);
        }
        survive(|| drop(waker));
    }
}

impl Drop for Task<'_> {
    fn drop(&mut self) {
        survive(|| self.0 = None);
    }
}

impl Scene {
    fn owned(&self) -> Owned {
        Owned(self.calls.clone())
    }

    fn at_least(&self, target: i64) -> impl FnMut(&i64) -> bool + Send + use<> {
        let owned = self.owned();
        move |n| {
            owned.call();
            *n >= target
        }
    }

    fn task(&self, target: i64, reads: bool) -> Task<'_> {
        let (guard, options) =
            (Condition::guard(self.at_least(target)), Options::new().token(&self.token));
        self.start(async move {
            match reads {
                true => drop(self.region.read_async_with(guard, options).await),
                false => drop(self.region.when_async_with(guard, options).await),
            }
        })
    }

    fn start<'a>(&'a self, future: impl Future<Output: Sized> + 'a) -> Task<'a> {
        let mut task = Task(Some(Box::pin(async { drop(future.await) })), &self.calls);
        task.poll();
        task
    }

    /// A guard on both regions, which is true once their sum is positive.
    fn joint_guard(&self) -> impl FnMut(&i64, &i64) -> bool + use<> {
        let mut is_positive = self.at_least(1);
        move |x, y| is_positive(&(x + y))
    }

    /// An arm for each region, whose body and value have destructors.
    fn arms(&self) -> Arms<'_, impl FnMut(&i64) -> bool + use<>, impl FnOnce(&mut i64) -> Owned> {
        [&self.region, &self.other].map(|region| {
            let captured = self.owned();
            Arm::new(region, self.at_least(1), move |_| (drop(captured), self.owned()).1)
        })
    }

    fn set(&self, value: i64) {
        survive(|| self.region.enter().map(|mut held| *held = value));
    }

    /// Has `call` made on another thread, and makes its guard true once it waits.
    fn with_waiter<R>(&self, call: impl FnOnce() -> R + Send) {
        thread::scope(|threads| {
            let waiter = threads.spawn(|| survive(|| drop(call())));
            until(|| self.region.waiting() > 0 || waiter.is_finished());
            self.set(1);
            waiter.join().unwrap();
        });
    }
}

fn for_every_call(engine: Engine, play: impl Fn(&Scene)) {
    for checked in [false, true] {
        for fatal in 0.. {
            let calls = Arc::new(Calls { made: AtomicUsize::new(0), fatal });
            let parent = CancelToken::new();
            let (region, token) = (Region::with_engine(0, engine), parent.child());
            let scene = Scene { calls: calls.clone(), region, other: Region::new(0), token };
            if checked {
                let owned = scene.owned();
                let invariant = move |_: &i64| (owned.call(), true).1;
                scene.region.configure(Config::new().invariant(invariant)).unwrap();
            }
            play(&scene);

            let Scene { region, other, token, .. } = &scene;
            for region in [region, other] {
                assert!(is_idle(region), "call {fatal}: {}", region.dump());
                let entry = survive(|| region.enter_for(Duration::ZERO).map(drop));
                assert!(matches!(entry, None | Some(Ok(()) | Err(Error::Closed))), "call {fatal}");
            }
            parent.cancel();
            assert!(token.is_cancelled());
            drop(scene);
            // The watchdog's thread may still be waking a task. Anything else that is kept is a leak.
            until(|| Arc::strong_count(&calls) == 1);
            if calls.made.load(SeqCst) <= fatal {
                assert!(fatal > 0, "the scene calls no user code");
                break;
            }
        }
    }
}

fn with_tasks(ending: impl Fn(&Scene)) {
    for_every_call(Engine::Relay, |scene| {
        let mut tasks = [scene.task(1, false), scene.task(1, true), scene.task(2, false)];
        tasks.iter_mut().for_each(Task::poll);
        ending(scene);
        tasks.iter_mut().for_each(Task::poll);
    });
}

#[test]
fn tasks_that_enter_or_are_dropped_while_they_wait() {
    watched(|| with_tasks(|scene| scene.set(1)));
}

#[test]
fn tasks_that_are_cancelled() {
    watched(|| with_tasks(|scene| scene.token.cancel()));
}

#[test]
fn tasks_whose_region_is_closed() {
    watched(|| with_tasks(|scene| scene.region.close()));
}

#[test]
fn a_task_that_keeps_losing_and_one_that_lets_it_go_first() {
    watched(|| {
        for_every_call(Engine::Relay, |scene| {
            let mut overdue = scene.task(1, false);
            scene.set(1);
            for _ in 0..2 {
                survive(|| scene.region.enter().map(|_held| overdue.poll()));
            }
            let mut polite = scene.task(1, false);
            overdue.poll();
            polite.poll();
        });
    });
}

#[test]
fn a_task_that_is_dropped_while_the_leaver_tests_its_guard() {
    thread_local!(static VICTIM: std::cell::Cell<Option<Box<dyn FnOnce()>>> = const { std::cell::Cell::new(None) });
    watched(|| {
        for_every_call(Engine::Relay, |scene| {
            let (region, owned) = (Arc::new(Region::new(false)), scene.owned());
            let guard = move |open: &bool| {
                VICTIM.take().into_iter().for_each(|drop_future| drop_future());
                (owned.call(), *open).1
            };
            let its_region = region.clone();
            let future = async move { drop(its_region.when_async(guard).await) };
            let mut future = Box::pin(future);
            if survive(|| future.as_mut().poll(&mut Context::from_waker(Waker::noop()))).is_some() {
                VICTIM.set(Some(Box::new(|| drop(future))));
                *region.enter().unwrap() = true;
            }
            assert!(!region.is_held() && region.waiting() == 0);
        });
    });
}

#[test]
fn a_waker_that_panics_keeps_no_other_task_from_being_woken() {
    struct Flag(AtomicUsize);
    impl std::task::Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    let endings: [fn(&Scene); 3] = [|s| s.set(1), |s| s.token.cancel(), |s| s.region.close()];
    for ending in endings {
        watched(|| {
            for_every_call(Engine::Relay, |scene| {
                let (flag, _before) = (Arc::new(Flag(0.into())), scene.task(1, false));
                let (guard, options) =
                    (Condition::guard(|n: &i64| *n > 0), Options::new().token(&scene.token));
                let mut bystander = Box::pin(scene.region.when_async_with(guard, options));
                let waker = flag.clone().into();
                assert!(bystander.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
                let _after = scene.task(1, false);
                ending(scene);
                // The task before it may have been given the turn, and is never polled.
                until(|| flag.0.load(SeqCst) > 0);
            });
        });
    }
}

on_both_engines!(a_thread_that_waits_from_outside_or_inside);
fn a_thread_that_waits_from_outside_or_inside(engine: Engine) {
    for_every_call(engine, |scene| {
        let (guard, options) =
            (Condition::guard(scene.at_least(1)), Options::new().token(&scene.token));
        scene.with_waiter(|| scene.region.when_with(guard, options));
    });
    for_every_call(engine, |scene| {
        let guard = scene.at_least(1);
        scene.with_waiter(|| scene.region.enter()?.wait(guard));
    });
}

on_both_engines!(a_delegated_body_and_its_value);
fn a_delegated_body_and_its_value(engine: Engine) {
    for timeout in [Duration::ZERO, Duration::MAX] {
        for_every_call(engine, |scene| {
            let (guard, captured) = (scene.at_least(1), scene.owned());
            let body = move |_: &mut i64| (drop(captured), scene.owned()).1;
            scene.with_waiter(|| scene.region.delegate_for(guard, body, timeout));
        });
    }
}

on_both_engines!(a_key_and_a_choice);
fn a_key_and_a_choice(engine: Engine) {
    for_every_call(engine, |scene| {
        let guard = |n: &i64| (scene.calls.make(), *n > 0).1;
        scene.with_waiter(|| scene.region.choose(&[&guard, &guard], Options::new()));
    });
    for_every_call(engine, |scene| {
        let region = Region::with_engine((0, scene.calls.clone()), engine);
        thread::scope(|threads| {
            let key = |(n, calls): &(i64, Arc<Calls>)| (calls.make(), *n).1;
            let region = &region;
            let wait = move || survive(|| drop(region.when_equal(key, 1)));
            let waiters = [threads.spawn(wait), threads.spawn(wait)];
            until(|| region.waiting() + waiters.iter().filter(|w| w.is_finished()).count() == 2);
            region.enter().unwrap().0 = 1;
            waiters.into_iter().for_each(|waiter| _ = waiter.join().unwrap());
        });
        assert!(!region.is_held() && region.waiting() == 0);
    });
}

on_both_engines!(a_thread_that_enters_several_regions_or_chooses_one);
fn a_thread_that_enters_several_regions_or_chooses_one(engine: Engine) {
    for_every_call(engine, |scene| {
        let (guard, options) = (scene.joint_guard(), Options::new().token(&scene.token));
        scene.with_waiter(|| when_all_with((&scene.other, &scene.region), guard, options));
    });
    for_every_call(engine, |scene| {
        let (arms, options) = (scene.arms(), Options::new().token(&scene.token));
        scene.with_waiter(|| choose(arms, options));
    });
}

/// What may happen to tasks that wait on both regions.
const ENDINGS: [fn(&Scene); 4] = [
    |scene| scene.set(1),
    |scene| (scene.set(1), *scene.other.enter().unwrap() = 1).0,
    |scene| scene.token.cancel(),
    |scene| (scene.region.close(), scene.other.close()).0,
];

/// Plays each ending to two tasks. The first is then polled, or else dropped.
fn with_two_tasks(start: impl for<'a> Fn(&'a Scene, Options<'a>) -> Task<'a>) {
    for (ending, is_polled) in ENDINGS.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        for_every_call(Engine::Relay, |scene| {
            let options = Options::new().token(&scene.token).queued();
            let (mut first, mut second) = (start(scene, options), start(scene, options));
            ending(scene);
            if is_polled {
                first.poll();
            }
            drop(first);
            second.poll();
        });
    }
}

#[test]
fn tasks_that_enter_several_regions() {
    watched(|| {
        with_two_tasks(|scene, options| {
            let regions = (&scene.region, &scene.other);
            scene.start(when_all_async_with(regions, scene.joint_guard(), options))
        });
    });
}

#[test]
fn a_task_that_finds_each_of_its_regions_held_in_turn() {
    watched(|| {
        for_every_call(Engine::Relay, |scene| {
            let regions = (&scene.region, &scene.other);
            let mut task =
                scene.start(when_all_async_with(regions, scene.joint_guard(), Options::new()));
            scene.set(1);
            for region in [regions.0, regions.1] {
                survive(|| region.enter().map(|_held| task.poll()));
            }
            task.poll();
        });
    });
}

#[test]
fn tasks_that_choose() {
    watched(|| with_two_tasks(|scene, options| scene.start(choose_async(scene.arms(), options))));
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[test]
fn a_shared_regions_guard_body_and_unneeded_repair() {
    watched(|| {
        for_every_call(Engine::Relay, |scene| {
            let mut memory = [0u64; 17];
            // SAFETY: the memory outlives the region, and is used for nothing else.
            let region =
                unsafe { whenlock::SharedRegion::create_in(memory.as_mut_ptr().cast(), 136) };
            let (region, in_guard, in_body) = (region.unwrap(), scene.owned(), scene.owned());
            survive(|| region.run(move |_| (in_guard.call(), true).1, move |_| in_body.call()));
            let in_repair = scene.owned();
            survive(|| region.repair(move |_| in_repair.call()));
            assert_eq!(region.run(|_| true, |_| ()), Ok(()));
        });
    });
}
