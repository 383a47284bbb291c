"""The pools of asyncio tasks, as pools.py describes them."""

import asyncio
import json
import sys
import time
from functools import partial
from types import SimpleNamespace

from stopwatch import Stopwatch
from whenlock import Region


class RegionPool:
    def __init__(self, permits, **options):
        self.region = Region(SimpleNamespace(free=permits), **options)

    async def take(self):
        async with self.region.when(lambda pool: pool.free > 0) as pool:
            pool.free -= 1

    async def give_back(self):
        async with self.region as pool:
            pool.free += 1


class SemaphorePool:
    def __init__(self, permits):
        self.semaphore = asyncio.Semaphore(permits)

    async def take(self):
        await self.semaphore.acquire()

    async def give_back(self):
        self.semaphore.release()


POOLS = {"when": RegionPool, "fair": partial(RegionPool, fair=True), "Semaphore": SemaphorePool}


async def measure(contender, milliseconds, clients, permits, longest_us):
    pool, holders = POOLS[contender](permits), set()

    async def client(me):
        waits, end = [], time.perf_counter_ns() + milliseconds * 10**6
        while (asked := time.perf_counter_ns()) < end:
            hold_us = 100 + (1009 * me + 1793 * len(waits)) % (longest_us - 99)
            await pool.take()
            waits.append(time.perf_counter_ns() - asked)
            holders.add(me)
            assert len(holders) <= permits
            await asyncio.sleep(hold_us / 1e6)
            holders.remove(me)
            await pool.give_back()
        return waits

    watch = Stopwatch()
    watch.start()
    waits = await asyncio.gather(*map(client, range(clients)))
    result = watch.stop(sum(map(len, waits)))
    for _ in range(permits):  # none was lost
        await asyncio.wait_for(pool.take(), 10)
    return {**result, "waits_ns": waits}


if __name__ == "__main__":
    problem, contender, milliseconds = sys.argv[1:4]
    shape = map(int, problem.removeprefix("permits-").split("/"))
    print(json.dumps(asyncio.run(measure(contender, int(milliseconds), *shape))))
