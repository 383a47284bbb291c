"""One item wakes one task, which passes its loop's turn on whatever becomes of it."""

import asyncio
import gc
import inspect
import sys
import time
import weakref
from collections import deque

import pytest
from support import identity, is_free, put, spawn, waiter, waiting
from whenlock import Cancelled, CancelToken, Region

ITEMS = 2000


class CountingLoop(asyncio.SelectorEventLoop):
    """A task makes a future for each sleep, and each of its steps is a callback."""

    futures = callbacks = 0

    def create_future(self):
        self.futures += 1
        return super().create_future()

    def call_soon(self, *arguments, **options):
        self.callbacks += 1
        return super().call_soon(*arguments, **options)


@pytest.fixture
def loop():
    loop = CountingLoop()
    yield loop
    loop.close()


class Shape:
    """Tasks that use one region until they are cancelled."""

    limit = 3

    def __init__(self, state):
        self.region, self.items, self.guard_calls = Region(state), 0, 0

    def counted(self, value):
        self.guard_calls += 1
        return value

    async def pool(self):
        async with self.region.when(lambda jobs: self.counted(jobs)) as jobs:
            jobs.pop()

    async def limited(self):
        async with self.region.when(lambda busy: self.counted(len(busy) < self.limit)) as busy:
            busy.append(None)
        await asyncio.sleep(0)
        async with self.region as busy:
            busy.pop()

    async def lock(self):
        async with self.region:
            await asyncio.sleep(0)

    async def from_inside(self):
        async with self.region as jobs:
            await self.region.wait_async(lambda jobs: self.counted(jobs))
            jobs.pop()

    async def keep_doing(self, work):
        while True:
            await work(self)
            self.items += 1
            await asyncio.sleep(0)

    async def advance(self, items, is_fed):
        end = self.items + items
        while self.items < end:
            if is_fed:
                async with self.region as jobs:
                    jobs.extend([] if jobs else [None])
            await asyncio.sleep(0)


async def cost_per_item(work, tasks):
    shape, loop = Shape(deque()), asyncio.get_running_loop()
    is_fed = work in (Shape.pool, Shape.from_inside)
    workers = [asyncio.create_task(shape.keep_doing(work)) for _ in range(tasks)]
    await shape.advance(10, is_fed)
    counts = lambda: (shape.items, loop.futures, loop.callbacks, shape.guard_calls)  # noqa: E731
    before = counts()
    await shape.advance(ITEMS, is_fed)
    items, *costs = (now - then for now, then in zip(counts(), before, strict=True))
    for worker in workers:
        worker.cancel()
    await asyncio.wait(workers)
    assert all(worker.cancelled() for worker in workers)
    return [cost / items for cost in costs]


@pytest.mark.parametrize("work", [Shape.pool, Shape.limited, Shape.lock, Shape.from_inside])
def test_an_item_costs_the_same_with_ten_tasks_as_with_a_thousand(loop, work):
    few, many = (loop.run_until_complete(cost_per_item(work, tasks)) for tasks in (10, 1000))
    for with_few, with_many in zip(few, many, strict=True):
        assert with_many <= 1.25 * with_few
    sleeps, steps, guard_calls = many
    # A worker that comes back finds the job before it steps out. The one that it has overtaken then
    # has the region kept for it, and the others sleep until it has been in.
    assert sleeps <= (3 if work is Shape.from_inside else 2) and steps <= 8 and guard_calls <= 8


async def line_of_three(region, **options_of_first):
    """Tasks with one guard, each of which takes an item."""
    limits = [options_of_first, {}, {}]
    return [await waiting(region, region.run_async(bool, list.pop, **each)) for each in limits]


def add(region, *items):
    region.run(None, lambda state: state.extend(items))


def test_the_turn_passes_on_when_the_woken_task_enters(loop):
    async def main():
        region = Region([])
        tasks = await line_of_three(region)
        add(region, 3, 2, 1)
        assert [await task for task in tasks] == [1, 2, 3]
        assert loop.futures == 3

    loop.run_until_complete(main())


def test_the_turn_passes_on_when_the_woken_task_loses(loop):
    async def main():
        region = Region({"a": 0, "b": 0})
        wants_a = await waiting(region, region.run_async(lambda s: s["a"], dict))
        wants_b = await waiting(region, region.run_async(lambda s: s["b"], dict))
        region.run(None, lambda state: state.update(a=1))
        region.run(None, lambda state: state.update(a=0, b=1))
        assert await wants_b == {"a": 0, "b": 1} and not wants_a.done()
        region.run(None, lambda state: state.update(a=2))
        assert await wants_a == {"a": 2, "b": 1}

    loop.run_until_complete(main())


@pytest.mark.parametrize("woken_by", ["a thread", "a task"])
def test_the_turn_passes_on_when_the_woken_task_is_cancelled(loop, woken_by):
    async def main():
        region = Region([])
        first, second, third = await line_of_three(region)
        if woken_by == "a task":  # which sets the future at once
            await region.run_async(None, lambda items: items.append(7))
        else:
            add(region, 7)
        first.cancel()
        second.cancel()
        assert await third == 7 and first.cancelled() and second.cancelled()

    loop.run_until_complete(main())


@pytest.mark.parametrize("limit", ["timeout", "token"])
def test_the_turn_passes_on_when_the_woken_task_gives_up(loop, limit):
    async def main():
        region, token, deadline = Region({"a": 0, "b": 0}), CancelToken(), time.monotonic() + 0.05
        options = {"deadline": deadline} if limit == "timeout" else {"token": token}
        wants_a = await waiting(region, region.run_async(lambda s: s["a"], dict, **options))
        wants_b = await waiting(region, region.run_async(lambda s: s["b"], dict))
        region.run(None, lambda state: state.update(a=1))
        region.run(None, lambda state: state.update(a=0, b=1))
        token.cancel()
        time.sleep(max(0, deadline - time.monotonic()))  # the loop stands still meanwhile
        assert await wants_b == {"a": 0, "b": 1}
        with pytest.raises(TimeoutError if limit == "timeout" else Cancelled):
            await wants_a

    loop.run_until_complete(main())


def test_the_turn_passes_on_when_the_woken_tasks_guard_raises(loop):
    async def main():
        region = Region([])
        first = await waiting(region, region.run_async(lambda s: s and 1 / s[-1], pytest.fail))
        second = await waiting(region, region.run_async(bool, list.pop))
        add(region, 1)
        add(region, 0)
        assert await second == 0
        with pytest.raises(ZeroDivisionError):
            await first

    loop.run_until_complete(main())


@pytest.mark.parametrize("fate", ["stopped", "closed"])
def test_a_loop_that_has_the_turn_and_does_not_run_holds_up_no_thread_and_no_loop(loop, fate):
    region, idle = Region([]), asyncio.new_event_loop()
    idle.set_exception_handler(lambda *_: None)
    stalled = idle.run_until_complete(line_of_three(region))
    if fate == "closed":
        idle.close()
    thread = waiter(region, region.run, bool, list.pop)
    others = loop.run_until_complete(line_of_three(region))

    add(region, 1, 2, 3, 4)
    taken = loop.run_until_complete(asyncio.gather(*others))
    assert sorted([thread.result(), *taken]) == [1, 2, 3, 4]

    if fate == "stopped":
        add(region, 3, 2, 1)
        assert idle.run_until_complete(asyncio.gather(*stalled)) == [1, 2, 3]
        idle.close()
    del stalled, idle
    gc.collect()
    assert region.waiting == 0 and is_free(region)


def test_a_thread_wakes_the_tasks_of_a_loop_in_turn(loop):
    async def main():
        region = Region(0)
        tasks = [await waiting(region, region.run_async(bool, identity)) for _ in range(100)]
        before = loop.futures
        spawn(put, region, 1)
        assert [await task for task in tasks] == [1] * 100
        return loop.futures - before

    assert loop.run_until_complete(main()) <= 1  # the first may find the thread still inside


@pytest.mark.parametrize(
    "way_in",
    [identity, Region.read, lambda r: r.when(bool, timeout=1), lambda r: r.when_equal(int, 1)],
    ids=["region", "read", "guard", "key"],
)
def test_an_entry_that_need_not_wait_makes_no_coroutine_future_or_weak_reference(loop, way_in):
    manager, coroutines = way_in(Region(1)), []

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_flags & inspect.CO_COROUTINE:
            coroutines.append(frame.f_code.co_name)

    def references(task):
        # A plain weak reference would be shared with any that exists, so their uses are counted.
        return [sys.getrefcount(each) for each in weakref.getweakrefs(task)]

    async def main():
        task = asyncio.current_task()
        before = loop.futures, loop.callbacks, references(task)
        sys.setprofile(note)
        try:
            async with manager:
                sys.setprofile(None)  # on Python 3.10 it has references of its own
                assert references(task) == before[2]
                sys.setprofile(note)
        finally:
            sys.setprofile(None)
        assert (loop.futures, loop.callbacks, references(task)) == before

    loop.run_until_complete(main())
    assert coroutines == []


@pytest.mark.parametrize("timeout", [0, 0.005])
def test_a_short_wait_is_not_spent_holding_back_for_a_task_whose_loop_has_stopped(loop, timeout):
    region = Region(0)
    overdue = loop.run_until_complete(waiting(region, region.run_async(identity, bool)))
    put(region, 1)
    for _ in range(2):
        with region:  # it has been woken, and finds the region taken
            for _ in range(5):
                loop.run_until_complete(asyncio.sleep(0))
    assert not overdue.done()
    assert asyncio.run(region.run_async(identity, bool, timeout=timeout))
    assert loop.run_until_complete(overdue)
