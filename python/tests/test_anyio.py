"""Tasks of trio, and of anyio on either backend. On trio, anyio's scopes wrap trio's own."""

import asyncio
import contextlib
import random
import signal
from collections import deque

import anyio
import proactor
import pytest
import trio
import trio.testing
from anyio.lowlevel import checkpoint
from support import are_idle, handling, identity, put, spawn, together, until
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    GuardFalse,
    NotHeld,
    Region,
    Timeout,
    Unsupported,
    choose_async,
    when_all,
)

RUNNERS = {
    "trio": lambda main: anyio.run(main, backend="trio"),
    "asyncio": anyio.run,
    "proactor": lambda main: proactor.run(main()),
}


@pytest.fixture(params=RUNNERS)
def run(request):
    return RUNNERS[request.param]


async def soon(happened):
    while not happened():
        await checkpoint()


class Child:
    """A task in a cancel scope of its own. Awaiting it gives its value or its exception's class."""

    def __init__(self, group, function):
        self.scope, self.done, self.outcome = anyio.CancelScope(), anyio.Event(), "cancelled"
        group.start_soon(self.main, function)

    async def main(self, function):
        with self.scope:
            try:
                self.outcome = await function()
            except Exception as error:
                self.outcome = type(error)
        self.done.set()

    def __await__(self):
        yield from self.done.wait().__await__()
        return self.outcome


async def in_line(group, region, function):
    before, child = region.waiting, Child(group, function)
    await soon(lambda: region.waiting > before or child.done.is_set())
    return child


@pytest.fixture
def in_group(run):
    async def main(function):
        async with anyio.create_task_group() as group:
            await function(group)

    return lambda function: run(lambda: main(function))


async def put_async(region, state):
    async with region:
        region.state = state


def test_a_body_may_await_and_only_its_own_task_holds_the_region(in_group):
    region = Region(0)

    async def increment():
        async with region as n:
            await checkpoint()
            assert region.held_by_me
            region.state = n + 1

    async def look():
        assert not region.held_by_me
        return region.state

    @in_group
    async def _(group):
        for child in [Child(group, increment) for _ in range(50)]:
            assert await child is None
        async with region as n:
            assert (n, await Child(group, look)) == (50, NotHeld)


def test_a_thread_wakes_a_task_and_a_task_wakes_a_thread(run):
    turn = Region(0)

    def thread():
        for n in range(0, 200, 2):
            with turn.when_equal(int, n):
                turn.state += 1

    async def main():
        for n in range(1, 200, 2):
            async with turn.when_equal(int, n):
                turn.state += 1

    other = spawn(thread)
    run(main)
    other.result()
    assert turn.run(None, identity) == 200


def test_timeouts_tokens_and_close_end_a_wait(in_group):
    region, token = Region(False), CancelToken()

    def take(**limits):
        return lambda: region.run_async(bool, identity, **limits)

    @in_group
    async def _(group):
        assert await Child(group, take(timeout=0)) is Timeout
        assert await Child(group, take(timeout=0.01)) is Timeout
        assert await Child(group, take(token=CancelToken(timeout=0.01))) is Cancelled
        assert await Child(group, lambda: region.enter_if(bool).run_async(id)) is GuardFalse
        assert await token.wait_async(0.001) is False
        sleeper = Child(group, token.wait_async)
        child = await in_line(group, region, take(token=token))
        spawn(token.cancel)
        assert (await child, await sleeper) == (Cancelled, True)
        child = await in_line(group, region, take())
        spawn(region.close)
        assert await child is Closed


def test_keyed_tasks_take_turns_and_readers_share(in_group):
    served, inside = Region([]), []

    async def read():
        async with served.read(lambda done: len(done) == 5) as done:
            inside.append(None)
            await soon(lambda: len(inside) == 3)
            return done

    @in_group
    async def _(group):
        readers = [Child(group, read) for _ in range(3)]
        for n in (3, 1, 4, 2, 0):
            group.start_soon(served.when_equal(len, n).run_async, lambda done, n=n: done.append(n))
        assert [await reader for reader in readers] == [[0, 1, 2, 3, 4]] * 3


def test_when_all_and_choose(in_group):
    a, b = Region(0), Region(0)

    @in_group
    async def _(group):
        for call, outcome in [
            (lambda: when_all([a, b], lambda _, n: n).run_async(together), (0, 7)),
            (lambda: choose_async([(a, bool, str), (b, bool, str)]), (1, "7")),
        ]:
            await put_async(b, 0)
            (await in_line(group, b, call)).scope.cancel()
            await soon(lambda: not b.waiting)
            child = await in_line(group, b, call)
            spawn(put, b, 7)
            assert await child == outcome

    assert are_idle([a, b])


def test_a_cancel_scope_ends_a_wait_or_a_body(run):
    region = Region(False)

    async def main():
        for guard in (bool, None):
            with anyio.move_on_after(0.01) as scope:
                async with region.when(guard):
                    await anyio.sleep_forever()
            assert scope.cancelled_caught and are_idle([region])

    run(main)


@pytest.mark.parametrize("turns", range(3))
def test_a_task_that_is_woken_and_cancelled_passes_the_wake_up_on(in_group, turns):
    jobs = Region([])

    def take():
        return jobs.run_async(bool, list.pop)

    @in_group
    async def _(group):
        first, second = await in_line(group, jobs, take), await in_line(group, jobs, take)
        spawn(jobs.run, None, lambda q: q.append("job")).result()
        for _ in range(turns):
            await checkpoint()
        first.scope.cancel()
        if await first == "job":
            await jobs.run_async(None, lambda q: q.append("job"))
        assert await second == "job"

    assert are_idle([jobs])


def test_a_wait_from_inside_comes_back_whatever_ends_it(in_group):
    region, held = Region(0), []

    async def wait(**limits):
        async with region:
            try:
                return await region.wait_async(bool, **limits)
            finally:
                held.append(region.held_by_me)

    @in_group
    async def _(group):
        assert await Child(group, lambda: wait(timeout=0)) is Timeout
        child = await in_line(group, region, wait)
        async with region:
            child.scope.cancel()
            await anyio.wait_all_tasks_blocked()  # so it sleeps on its way back, and does not spin
            assert not child.done.is_set()
        assert await child == "cancelled"
        child = await in_line(group, region, wait)
        await put_async(region, 7)
        assert await child == 7

    assert held == [True] * 3 and are_idle([region])


def test_a_block_may_be_in_an_exit_stack_or_a_generator(in_group):
    region = Region(7)

    async def values():
        async with region:
            yield region.state
            yield region.state

    @in_group
    async def _(group):
        async with contextlib.AsyncExitStack() as stack:
            assert await stack.enter_async_context(region) == region.state
        async with contextlib.aclosing(values()) as stream:
            assert [await Child(group, stream.__anext__) for _ in range(2)] == [7, 7]

    assert are_idle([region])


def test_what_would_hang_is_an_error(run):
    region = Region(0)

    async def main():
        async with region:
            with pytest.raises(Deadlock):
                await region.run_async(None, id)
            with pytest.raises(Deadlock):
                region.run(None, id)
        with pytest.raises(NotHeld):
            await region.wait_async(bool)
        with pytest.raises(Unsupported):
            await Region(engine="rem").run_async(None, id)

    run(main)
    assert are_idle([region])


def test_under_trio_every_entry_is_a_checkpoint():
    region = Region(1)

    async def main():
        with trio.testing.assert_checkpoints():
            await region.run_async(None, id)
        with trio.CancelScope() as scope:
            scope.cancel()
            await region.run_async(None, pytest.fail)
        assert scope.cancelled_caught

    trio.run(main)
    assert are_idle([region])


def test_ctrl_c_ends_a_wait_under_trio():
    region = Region(False)
    spawn(lambda: (until(lambda: region.waiting), signal.raise_signal(signal.SIGINT)))
    # A shell's background job ignores the signal.
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        trio.run(region.run_async, bool, id)
    assert are_idle([region])


def test_trio_as_a_guest_shares_a_region_with_its_hosts_tasks():
    turn = Region(0)

    async def play(first):
        for n in range(first, 40, 2):
            async with turn.when_equal(int, n):
                turn.state += 1

    async def main():
        loop = asyncio.get_running_loop()
        done = loop.create_future()
        trio.lowlevel.start_guest_run(
            play,
            1,
            run_sync_soon_threadsafe=loop.call_soon_threadsafe,
            done_callback=done.set_result,
        )
        await play(0)
        (await done).unwrap()

    asyncio.run(main())
    assert turn.run(None, identity) == 40


def test_every_kind_of_loop_together_loses_and_doubles_nothing_under_random_cancellation():
    jobs, taken, count = Region(deque()), [], 2000

    async def consume():
        with contextlib.suppress(Closed):
            while True:
                with anyio.move_on_after(random.choice([0, 0.0001, 0.001, float("inf")])):
                    async with jobs.when(bool) as q:
                        taken.append(q.popleft())
                await checkpoint()

    async def main():
        async with anyio.create_task_group() as group:
            for _ in range(5):
                group.start_soon(consume)

    loops = [spawn(run, main) for run in RUNNERS.values()]
    for job in range(count):
        with jobs.when(lambda q: len(q) < 2) as q:
            q.append(job)
    jobs.run(lambda q: not q, id)
    jobs.close()
    for loop in loops:
        loop.result()
    assert taken == list(range(count))
