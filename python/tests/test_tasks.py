"""Tasks as waiters, under asyncio, uvloop and a loop without `add_reader`."""

import asyncio
import contextlib
import ctypes
import gc
import random
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import proactor
import pytest
import uvloop
from support import identity, in_child, is_free, put, spawn, waiter, waiting
from toolchain import BUILD
from whenlock import Closed, Region


@pytest.fixture(
    params=[asyncio.run, uvloop.run, proactor.run], ids=["asyncio", "uvloop", "proactor"]
)
def run(request):
    return request.param


def test_a_native_thread_wakes_a_task(run):
    flag, c = ctypes.c_long(), ctypes.CDLL(str(BUILD / "lib/libwhenlock.so"))
    region = Region(flag)

    async def main():
        task = await waiting(
            region, region.run_async(lambda flag: flag.value, lambda flag: flag.value)
        )
        # The body is C's own `time`, which stores a number that is not zero.
        spawn(
            c.whenlock_when,
            ctypes.c_void_p(region.address),
            None,
            ctypes.CDLL(None).time,
            ctypes.byref(flag),
        )
        return await task

    assert run(main()) > 0


@pytest.mark.parametrize("hogs", ["threads", "tasks"])
def test_a_task_on_a_slow_loop_gets_past_hogs(run, hogs):
    done = Region(False)

    def in_thread():
        while not done.run(None, lambda done: done or time.sleep(0.002)):
            pass

    async def in_task():
        while not await done.run_async(None, lambda done: asyncio.sleep(0.001, done)):
            pass

    async def be_slow():
        while True:
            await asyncio.sleep(0)
            time.sleep(0.008)

    async def main():
        slow = asyncio.create_task(be_slow())
        others = [
            asyncio.wrap_future(spawn(in_thread))
            if hogs == "threads"
            else asyncio.create_task(in_task())
            for _ in range(2)
        ]
        while not done.waiting:
            await asyncio.sleep(0)
        async with done:
            done.state = True
        await asyncio.gather(*others)
        return slow.cancel()

    assert run(main())


@pytest.mark.parametrize("fate", ["stopped", "closed"])
def test_a_task_whose_loop_does_not_run_holds_nobody_up(fate):
    region, loop = Region(False), asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    loop.run_until_complete(waiting(region, region.run_async(identity, pytest.fail)))
    if fate == "closed":
        loop.close()
    thread = waiter(region, region.run, identity, identity)
    put(region, True)
    assert thread.result()
    loop.close()
    gc.collect()
    assert region.waiting == 0 and is_free(region)


def test_a_collected_task_gives_up_no_other_tasks_hold():
    region, loop = Region(False), asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)

    async def step_out():
        async with region:
            await region.wait_async(identity)

    async def main():
        async with region:
            loop.close()
            gc.collect()
            assert region.held_by_me and region.waiting == 0

    loop.run_until_complete(waiting(region, step_out()))
    asyncio.run(main())


def test_an_async_generator_may_be_finished_by_another_task(run):
    region = Region()

    async def generate():
        async with region.read():
            yield

    async def main():
        generator = generate()
        await asyncio.ensure_future(anext(generator))
        assert not await asyncio.create_task(asks_if_inside())
        async with region.read():
            await generator.aclose()

    async def asks_if_inside():
        return region.held_by_me

    run(main())
    assert not region.held


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_fork_while_a_task_is_inside_gives_the_child_a_clear_error():
    region = Region()

    def is_refused():
        with pytest.raises(RuntimeError, match="forked"):
            put(region, 1)
        return True

    assert asyncio.run(region.run_async(None, lambda _: in_child(is_refused)))


def test_loops_and_threads_lose_and_double_nothing_under_random_cancellation():
    items, taken = 3000, []
    region = Region(deque())

    async def take_one(rng):
        entry = rng.choice(
            [region.when(identity), region.when_at_least(len, 1, timeout=rng.random() / 1000)]
        )
        if rng.random() < 0.3:
            async with region:
                taken.append((await entry.wait_async()).popleft())
        else:
            async with entry as queue:
                await asyncio.sleep(0)
                taken.append(queue.popleft())

    async def consume(rng):
        while not region.closed:
            task = asyncio.create_task(take_one(rng))
            if rng.random() < 0.5:
                for _ in range(rng.randrange(4)):
                    await asyncio.sleep(0)
                task.cancel()
            with contextlib.suppress(asyncio.CancelledError, TimeoutError, Closed):
                await task

    async def consumers(seed):
        await asyncio.gather(*[consume(random.Random(seed + i)) for i in range(4)])

    def consume_in_thread():
        with contextlib.suppress(Closed):
            while True:
                region.run(identity, lambda queue: taken.append(queue.popleft()))

    others = [
        spawn(asyncio.run, consumers(0)),
        spawn(uvloop.run, consumers(10)),
        spawn(consume_in_thread),
    ]
    for item in range(items):
        region.run(lambda queue: len(queue) < 3, lambda queue, item=item: queue.append(item))
    region.run(lambda queue: not queue, lambda _: region.close())
    for other in others:
        other.result()
    assert taken == list(range(items)) and not region.held and region.waiting == 0


@pytest.mark.skipif(not hasattr(asyncio, "TaskGroup"), reason="these came with Python 3.11")
def test_asyncio_timeout_and_a_task_group_leave_the_region_free(run):
    region = Region(False)

    async def main():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.01), asyncio.TaskGroup() as group:
                group.create_task(region.run_async(identity, pytest.fail))
                group.create_task(region.run_async(None, lambda _: asyncio.Event().wait()))
                group.create_task(region.run_async(None, pytest.fail))

    run(main())
    assert is_free(region) and region.waiting == 0


def test_a_wake_up_just_after_a_task_stood_in_line_is_not_lost():
    region = Region(0)

    async def hold():
        async with region:
            await asyncio.sleep(0)

    async def main():
        holder, loop = hold(), asyncio.get_running_loop()

        async def start():
            holder.send(None)

        def create_future():  # an allocation, at which the collector may close a coroutine
            del loop.create_future
            holder.close()
            return loop.create_future()

        await asyncio.ensure_future(start())
        loop.create_future = create_future
        return await region.run_async(None, identity)

    assert asyncio.run(main()) == 0


def test_a_block_that_ends_on_the_former_thread_of_its_loop_wakes_the_next_task():
    region, loop = Region(0), asyncio.new_event_loop()
    loop.set_debug(True)  # it then refuses a callback from another thread

    async def hold():
        async with region:
            await asyncio.sleep(0)

    async def start():
        holder.send(None)

    with contextlib.closing(loop):
        holder = hold()
        loop.run_until_complete(start())
        with ThreadPoolExecutor(1) as other:
            entry = region.run_async(None, identity, timeout=30)
            entered = other.submit(loop.run_until_complete, entry)
            while not region.waiting:
                time.sleep(0.001)
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result()  # now it naps
            holder.close()
            assert entered.result(10) == 0
