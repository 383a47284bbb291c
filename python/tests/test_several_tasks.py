"""`when_all` and `choose` for tasks."""

import asyncio
import contextlib
import gc
import random
import time
import weakref
from collections import Counter, deque

import pytest
import uvloop
from support import are_idle, busy, identity, in_child, put, spawn, together, waiting
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    InvariantError,
    NotHeld,
    Region,
    Unsupported,
    choose,
    choose_async,
    when_all,
)


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    return request.param


def make(*states, **options):
    return [Region(state, **options) for state in states]


def all_of(regions, guard, **limits):
    return when_all(regions, lambda *states: all(map(guard, states)), **limits).run_async(together)


def any_of(regions, guard, **limits):
    return choose_async([(region, guard, identity) for region in regions], **limits)


both_calls = pytest.mark.parametrize("call", [all_of, any_of])


def test_each_part_of_a_block_has_its_state_and_its_wait(run):
    a, b = regions = make(1, 2)

    async def is_inside():
        return a.held_by_me or b.held_by_me

    async def body(*_):
        a.state, b.state = b.state, a.state
        assert a.held_by_me and b.held_by_me and not await asyncio.create_task(is_inside())
        spawn(put, a, 0)
        return await asyncio.wait_for(a.wait_async(lambda n: n == 0), 1000), b.state

    async def main():
        async with when_all(regions, lambda x, y: x < y) as states:
            assert states == (1, 2) and await body() == (0, 1)
        put(a, 3)
        return await when_all(regions).run_async(body)

    assert run(main()) == (0, 3) and are_idle(regions)


def test_a_joint_waiter_holds_nothing_and_hears_of_each_region(run):
    regions = make(*[0] * 70)

    async def main():
        entered = await waiting(regions[0], all_of(regions, bool))
        for number, region in enumerate(regions, 1):
            assert not entered.done() and not region.held
            await asyncio.to_thread(put, region, number)
        return await entered

    assert run(main()) == tuple(range(1, 71)) and are_idle(regions)


def test_a_choice_awaits_one_body_and_holds_only_its_region(run):
    regions = make(*[0] * 70)

    async def body(state):
        await asyncio.sleep(0)
        regions[67].state = state.upper()
        return regions[67].state, [n for n, region in enumerate(regions) if region.held]

    async def main():
        arms = [(region.when_not_equal(bool, 0), body) for region in regions]
        chosen = await waiting(regions[67], choose_async(arms))
        spawn(put, regions[67], "job")
        return await chosen

    assert run(main()) == (67, ("JOB", [67])) and are_idle(regions)


def test_a_chosen_body_can_wait_and_enter_another_arms_region(run):
    a, b = make(0, 1)

    async def body(_):
        spawn(put, b, -1)
        return await b.wait_async(lambda n: n < 0), await a.run_async(None, identity)

    arms = [(a, bool, identity), (b, callable, identity), (b, None, body)]
    assert run(choose_async(arms)) == (2, (-1, 0)) and are_idle([a, b])


def test_tasks_and_threads_transfer_in_any_order(run):
    accounts = make(*[1000] * 4)

    def on_thread(pick):
        for _ in range(100):
            source, target = pair = pick.sample(accounts, 2)
            with when_all(pair) as (s, t):
                source.state = s - 1
                time.sleep(0)
                target.state = t + 1

    async def on_task(pick):
        for _ in range(100):
            source, target = pair = pick.sample(accounts, 2)
            async with when_all(pair, lambda s, _: s > 0) as (s, t):
                source.state = s - 1
                await asyncio.sleep(0)
                target.state = t + 1
            assert sum(await all_of(pick.sample(accounts, 4), bool)) == 4000

    async def main():
        threads = [asyncio.to_thread(on_thread, random.Random(seed)) for seed in range(2)]
        await asyncio.gather(*threads, *(on_task(random.Random(seed)) for seed in range(2, 6)))

    run(main())
    assert are_idle(accounts)


def test_choosers_take_every_item_once_though_some_are_cancelled(run):
    queues, taken = make(deque(), deque(), deque()), []

    async def consume():
        while True:
            await choose_async((q, bool, lambda q: taken.append(q.popleft())) for q in queues)

    async def main():
        consumers = deque(asyncio.create_task(consume()) for _ in range(4))
        for item in range(200):
            async with queues[item % 3].when(lambda q: not q) as queue:
                queue.append(item)
            consumers.popleft().cancel()
            consumers.append(asyncio.create_task(consume()))
        await all_of(queues, lambda q: not q)

    run(main())
    assert sorted(taken) == list(range(200)) and are_idle(queues)


@contextlib.asynccontextmanager
async def busy_with_threads(regions):
    with busy(regions):
        yield


@contextlib.asynccontextmanager
async def busy_with_tasks(regions):
    async def churn(region):
        while True:
            async with region:
                await asyncio.sleep(0)

    workers = [asyncio.create_task(churn(region)) for region in regions * 2]
    await asyncio.sleep(0)
    yield
    for worker in workers:
        worker.cancel()


@pytest.mark.parametrize("keep_busy", [busy_with_threads, busy_with_tasks])
def test_a_joint_entry_gets_into_busy_regions(run, keep_busy):
    regions = make(1, 2, 3)

    async def main():
        async with keep_busy(regions):
            return [await all_of(regions, bool) for _ in range(10)]

    assert run(main()) == [(1, 2, 3)] * 10


@pytest.mark.parametrize("keep_busy", [busy_with_threads, busy_with_tasks])
def test_an_arm_on_a_busy_region_is_not_starved(run, keep_busy):
    regions, chosen = make(1, 2, 3), set()

    async def main():
        async with keep_busy(regions[:2]):
            while len(chosen) < 3:
                chosen.add(await any_of(regions, bool))
                await asyncio.sleep(0)  # a choice that need not wait does not yield

    run(main())
    assert chosen == {(0, 1), (1, 2), (2, 3)}


def test_two_false_guards_do_not_wake_each_other(run):
    regions, calls = make(0, 0), Counter()

    async def main():
        first = when_all(regions, lambda *_: calls.update(["first"]))
        second = when_all(regions[::-1], lambda *_: calls.update(["second"]))
        tasks = [await waiting(regions[0], it.run_async(together)) for it in (first, second)]
        for _ in range(200):
            await asyncio.sleep(0)
        assert not any(task.done() for task in tasks)

    run(main())
    assert calls == {"first": 1, "second": 1}


@both_calls
def test_limits_and_closing_end_a_wait(run, call):
    regions, token = make(0, 0), CancelToken()

    async def main():
        for limits in {"timeout": 0}, {"timeout": 0.001}, {"deadline": time.monotonic()}:
            with pytest.raises(asyncio.TimeoutError) as raised:
                await call(regions, bool, **limits)
            assert isinstance(raised.value, TimeoutError)
        cancelled = await waiting(regions[0], call(regions, bool, token=token))
        token.cancel()
        with pytest.raises(Cancelled):
            await cancelled
        assert are_idle(regions)
        closed = await waiting(regions[0], call(regions, bool))
        for region in regions:
            region.close()
        with pytest.raises(Closed):
            await closed

    run(main())


@both_calls
@pytest.mark.parametrize("moment", ["false", "held", "woken"])
def test_cancellation_leaves_nothing_behind(run, call, moment):
    a, b = regions = make(0, 0)

    async def main():
        async with contextlib.nullcontext() if moment == "false" else when_all(regions):
            task = asyncio.create_task(call(regions, bool))
            await asyncio.sleep(0)
            if moment == "held":
                task.cancel()
            elif moment == "woken":
                a.state = b.state = 1
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert are_idle(regions)

    run(main())


@both_calls
def test_a_guards_exception_goes_to_its_own_task(run, call):
    regions = make(0, 0)

    async def main():
        failed = await waiting(regions[0], call(regions, lambda n: n and n / 0))
        put(regions[0], 1)
        with pytest.raises(ZeroDivisionError):
            await failed

    run(main())
    assert are_idle(regions)


@pytest.mark.parametrize("broken", [0, 1, 2])
def test_a_failed_invariant_keeps_no_region(run, broken):
    regions = make(1, 1, 1, invariant=bool)
    with pytest.raises(InvariantError):
        run(when_all(regions).run_async(lambda *_: setattr(regions[broken], "state", 0)))
    with pytest.raises(InvariantError):
        run(choose_async([(regions[broken], None, identity)]))
    assert not any(region.held for region in regions)


def test_a_block_ends_in_another_task(run):
    a, b = regions = make(1, 2)

    async def states():
        async with when_all(regions):
            yield a.state
            yield b.state

    async def step(stream):
        return await anext(stream, None)

    async def main():
        stream = states()
        assert [await asyncio.create_task(step(stream)) for _ in range(3)] == [1, 2, None]
        assert are_idle(regions)
        stack = contextlib.AsyncExitStack()
        assert await asyncio.create_task(stack.enter_async_context(when_all(regions))) == (1, 2)
        assert a.held and b.held
        await stack.aclose()

    run(main())
    assert are_idle(regions)


def test_a_block_lets_go_of_the_rest_after_one_part_was_left_by_hand(run):
    regions = make(1, 2, 3)

    async def main():
        async with when_all(regions):
            await regions[1].__aexit__(None, None, None)

    with pytest.raises(NotHeld):
        run(main())
    assert are_idle(regions)


@both_calls
def test_a_region_that_the_caller_is_inside_is_refused(run, call):
    a, b = regions = make(1, 1)

    async def main():
        for inside in b, b.read(), when_all([b]):
            async with inside:
                with pytest.raises(Deadlock, match="this task is already inside"):
                    await call(regions, bool)
                assert not a.held
        with b, pytest.raises(Deadlock, match="this thread is already inside"):
            await call(regions, bool)

    run(main())
    assert are_idle(regions)


def test_a_blocking_call_is_refused_while_a_task_is_inside(run):
    a, b = regions = make(1, 1)

    async def main():
        async with when_all([b]):
            for call in when_all(regions).run, lambda f: choose([(a, None, f), (b, None, f)]):
                with pytest.raises(Deadlock, match="a task on this thread"):
                    call(together)
                assert not a.held

    run(main())


@both_calls
def test_a_task_cannot_use_rem(run, call):
    regions = [Region(1), Region(1, engine="rem")]
    with pytest.raises(Unsupported, match="the rem engine"):
        run(call(regions, bool))
    assert are_idle(regions)


@both_calls
def test_a_dump_shows_the_guards_line(run, call):
    regions = make(0, 0)

    async def main():
        task = await waiting(regions[0], call(regions, lambda level: level > 9))
        return [region.dump() for region in regions], task

    line = "all(map(guard, states))" if call is all_of else "level > 9"
    assert all(line in dump for dump in run(main())[0])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@both_calls
def test_a_forks_child_forgets_a_waiting_task(call):
    regions = make(0, 0)

    async def main():
        pending = call(regions, bool)
        pending.send(None)

        def child():
            with pytest.raises(RuntimeError, match="child of a fork"):
                pending.send(None)
            return are_idle(regions)

        with contextlib.closing(pending):
            assert in_child(child) and all(region.waiting for region in regions)

    asyncio.run(main())
    assert are_idle(regions)


class Node:
    def is_ready(self, state):
        return state and 1 / 0


@both_calls
@pytest.mark.parametrize("woken", [False, True])
def test_a_closed_loop_keeps_no_waiter(call, woken):
    loop, node = asyncio.new_event_loop(), Node()
    loop.set_exception_handler(lambda *_: None)
    node.regions = make(0, 0)
    node.task = loop.create_task(call(node.regions, node.is_ready, token=CancelToken()))
    loop.run_until_complete(asyncio.sleep(0))
    assert [region.waiting for region in node.regions] == [1, 1]
    loop.close()
    if woken:
        put(node.regions[0], node)
    alive = weakref.ref(node)
    del node, loop
    gc.collect()
    assert alive() is None
