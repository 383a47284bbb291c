"""A thread, a task of asyncio, a task of trio and a greenlet take turns on one region."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import gevent  # type: ignore[import-untyped]
import trio
from whenlock import Region

RUNNERS, LAPS = ("thread", "asyncio", "trio", "gevent"), 3

log: Region[list[str]] = Region([])


def turns_of(name: str) -> range:
    return range(RUNNERS.index(name), len(RUNNERS) * LAPS, len(RUNNERS))


def run(name: str) -> None:
    for turn in turns_of(name):
        with log.when_equal(len, turn) as names:
            names.append(name)


async def run_async(name: str) -> None:
    for turn in turns_of(name):
        async with log.when_equal(len, turn) as names:
            names.append(name)


with ThreadPoolExecutor(3) as threads:
    threads.submit(run, "thread")
    threads.submit(asyncio.run, run_async("asyncio"))
    threads.submit(trio.run, run_async, "trio")
    gevent.spawn(run, "gevent").get()

with log as names:
    print(*names)
    assert names == list(RUNNERS) * LAPS
