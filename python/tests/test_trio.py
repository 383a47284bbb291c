"""What is particular to trio, and its tasks beside those of other loops."""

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
from support import are_idle, handling, identity, spawn, until
from whenlock import (
    Closed,
    Region,
)

RUNNERS = {
    "trio": lambda main: anyio.run(main, backend="trio"),
    "asyncio": anyio.run,
    "proactor": lambda main: proactor.run(main()),
}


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
