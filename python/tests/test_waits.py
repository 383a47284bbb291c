"""Waits from inside, with `wait_for`, cancellation and a timeout of zero."""

import asyncio
import contextlib

import pytest
import uvloop
from support import identity, is_free, put, script, spawn, until
from whenlock import NotHeld, Region, SharedRegion


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    return request.param


async def put_async(region, state):
    async with region:
        region.state = state


async def turns_until(happened):
    while not happened():
        await asyncio.sleep(0)


@pytest.mark.parametrize(
    "around", [lambda wait: asyncio.wait_for(wait, 1000), asyncio.ensure_future, asyncio.shield]
)
@pytest.mark.parametrize("way_in", [identity, Region.read])
def test_a_wait_may_run_in_a_task_of_its_own(run, around, way_in):
    region = Region(0)

    async def main():
        async with way_in(region):
            writer = asyncio.create_task(put_async(region, 1))
            assert await around(region.wait_async(lambda _: region.state)) == 1
            assert region.held_by_me and region.state == 1
        await writer

    run(main())
    assert is_free(region)


def test_wait_for_times_out_inside_the_region(run):
    region = Region(0)

    async def main():
        async with region:
            for seconds in (0, 0.001):
                with pytest.raises(asyncio.TimeoutError):
                    await asyncio.wait_for(region.wait_async(identity), seconds)
                assert region.held_by_me

    run(main())
    assert is_free(region)


def test_a_wait_that_outlives_its_block_holds_nothing(run):
    region = Region(0)

    async def main():
        async with region:
            stepped_out = asyncio.create_task(region.wait_async(identity))
            await turns_until(lambda: region.waiting)
            never_started = region.wait_async(identity)
        await put_async(region, 1)
        for wait in (stepped_out, never_started, region.wait_async(identity)):
            with pytest.raises(NotHeld):
                await wait

    run(main())
    assert is_free(region)


def test_a_timeout_is_caught_by_either_name(run):
    region = Region(0)

    async def main():
        for kind in (TimeoutError, asyncio.TimeoutError):
            with pytest.raises(kind):
                await region.run_async(identity, pytest.fail, timeout=0.001)
            async with region:
                with pytest.raises(kind):
                    await region.wait_async(identity, timeout=0)

    run(main())


def test_importing_the_package_does_not_import_asyncio():
    assert script("import sys, whenlock; print('asyncio' in sys.modules)").stdout == "False\n"


def test_a_wait_that_is_cancelled_again_and_again_sleeps_while_it_comes_back(run):
    region, steps = Region(0), []

    class Counted:
        """Counts the times that the task runs a coroutine."""

        def __init__(self, coroutine):
            self.coroutine = coroutine

        def __await__(self):
            return self

        def __next__(self):
            steps.append(None)
            return self.coroutine.send(None)

        def throw(self, *error):
            steps.append(None)
            return self.coroutine.throw(*error)

    async def wait():
        async with region:
            try:
                await Counted(region.wait_async(identity))
            finally:
                region.state += 1

    async def main():
        task = asyncio.create_task(wait())
        await turns_until(lambda: region.waiting)
        async with region:
            for _ in range(1000):
                task.cancel()
                await asyncio.sleep(0)
        await asyncio.wait([task])
        return task.cancelled()

    assert run(main()) and region.run(None, identity) == 1
    assert len(steps) < 10


def test_a_thread_that_polls_with_no_time_lets_others_in(engine):
    region = Region(0, engine=engine)
    with region:
        writer = spawn(put, region, 1)
        until(lambda: region.waiting)
        while not region.state:
            with contextlib.suppress(TimeoutError):
                region.wait(identity, timeout=0)
    writer.result()


def test_a_thread_that_polls_a_shared_region_with_no_time_lets_others_in():
    region = SharedRegion(1)
    with region as state:
        writer = spawn(region.run, None, lambda state: state.__setitem__(0, 1))
        until(lambda: region.waiting)
        while not state[0]:
            with contextlib.suppress(TimeoutError):
                region.wait(any, timeout=0)
    writer.result()


@pytest.mark.parametrize("has_started", [False, True])
def test_a_task_with_no_time_steps_out_once(run, has_started):
    region = Region(0)

    async def main():
        async with region:
            writer = asyncio.create_task(put_async(region, 1))
            await turns_until(lambda: region.waiting or not has_started)
            assert await region.wait_async(identity, timeout=0) == 1
        await writer

    run(main())
