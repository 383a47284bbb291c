"""The rows for asyncio tasks."""

import asyncio
import threading
from collections import deque
from types import SimpleNamespace

import aiologic
import janus
from stopwatch import Stopwatch, main
from whenlock import Region

SLOTS = 16
PERMITS = 10


async def turns(contender, rounds, tasks):
    order = []
    region, changed = Region(order), asyncio.Condition()

    async def with_guard(tickets):
        for ticket in tickets:
            async with region.when(lambda done, ticket=ticket: len(done) == ticket) as done:
                done.append(ticket)

    async def with_key(tickets):
        for ticket in tickets:
            async with region.when_equal(len, ticket) as done:
                done.append(ticket)

    async def with_condition(tickets):
        for ticket in tickets:
            async with changed:
                await changed.wait_for(lambda ticket=ticket: len(order) == ticket)
                order.append(ticket)
                changed.notify_all()

    part = {"when": with_guard, "keyed": with_key}.get(contender, with_condition)
    total, watch = tasks * rounds, Stopwatch()
    watch.start()
    # Last ticket first. In ticket order, the loop's own queue would happen to take the turns.
    await asyncio.gather(*[part(range(i, total, tasks)) for i in reversed(range(tasks))])
    result = watch.stop(total)
    assert order == list(range(total))
    return result


async def buffer(contender, rounds, _):
    """A thread produces, and a task consumes."""
    taken = []
    if contender == "when":
        region = Region(deque())

        def produce():
            for item in range(rounds):
                with region.when(lambda q: len(q) < SLOTS) as q:
                    q.append(item)

        async def consume():
            for _ in range(rounds):
                async with region.when(lambda q: q) as q:
                    taken.append(q.popleft())
    else:
        queue = janus.Queue(SLOTS) if contender == "janus" else aiologic.Queue(SLOTS)
        put = queue.sync_q.put if contender == "janus" else queue.green_put
        get = queue.async_q.get if contender == "janus" else queue.async_get

        def produce():
            for item in range(rounds):
                put(item)

        async def consume():
            for _ in range(rounds):
                taken.append(await get())

    watch = Stopwatch()
    watch.start()
    threading.Thread(target=produce).start()
    await consume()
    result = watch.stop(2 * rounds)
    assert taken == list(range(rounds))
    return result


async def idle(_, rounds, sleepers):
    """The sleepers wait for odd values on both sides of the even one that the key has."""
    region = Region(sleepers)
    tasks = [
        asyncio.create_task(region.when_equal(int, 2 * i + 1).run_async(print))
        for i in range(sleepers)
    ]
    while region.waiting < sleepers:
        await asyncio.sleep(0)
    watch = Stopwatch()
    for count in (1, rounds):  # the first exit indexes the sleepers
        watch.start()
        for _ in range(count):
            async with region:
                pass
    result = watch.stop(rounds)
    assert not any(task.done() for task in tasks)
    return result


async def pool(contender, rounds, workers):
    """The workers are idle, and the items come one at a time."""
    region, queue, done = Region(deque()), asyncio.Queue(), []

    async def work_on_region():
        while True:
            async with region.when(lambda jobs: jobs) as jobs:
                job = jobs.popleft()
            done.append(job)

    async def feed_region():
        for job in range(rounds):
            async with region as jobs:
                jobs.append(job)
            while len(done) <= job:
                await asyncio.sleep(0)

    async def work_on_queue():
        while True:
            done.append(await queue.get())

    async def feed_queue():
        for job in range(rounds):
            await queue.put(job)
            while len(done) <= job:
                await asyncio.sleep(0)

    ours = contender == "when"
    tasks = [
        asyncio.create_task(work_on_region() if ours else work_on_queue()) for _ in range(workers)
    ]
    await asyncio.sleep(0)
    watch = Stopwatch()
    watch.start()
    await (feed_region() if ours else feed_queue())
    result = watch.stop(rounds)
    assert done == list(range(rounds)) and not any(task.done() for task in tasks)
    return result


async def together(part, tasks, rounds):
    running = asyncio.gather(*[part() for _ in range(tasks)])
    watch = Stopwatch()
    watch.start()
    await running
    return watch.stop(tasks * rounds)


async def limit(contender, rounds, tasks):
    """Every task takes a permit, yields, and gives it back."""
    permits, semaphore = Region(SimpleNamespace(free=PERMITS)), asyncio.Semaphore(PERMITS)
    users = []

    async def use():
        users.append(None)
        assert len(users) <= PERMITS
        await asyncio.sleep(0)
        users.pop()

    async def with_region():
        for _ in range(rounds):
            async with permits.when(lambda p: p.free > 0) as p:
                p.free -= 1
            await use()
            async with permits as p:
                p.free += 1

    async def with_semaphore():
        for _ in range(rounds):
            async with semaphore:
                await use()

    return await together(with_region if contender == "when" else with_semaphore, tasks, rounds)


async def lock(contender, rounds, tasks):
    """Every task enters, yields inside, and leaves."""
    state = SimpleNamespace(count=0)
    guarded = Region(state) if contender == "when" else asyncio.Lock()

    async def count():
        for _ in range(rounds):
            async with guarded:
                before = state.count
                await asyncio.sleep(0)
                state.count = before + 1

    result = await together(count, tasks, rounds)
    assert state.count == tasks * rounds
    return result


async def uncontended(contender, rounds, _):
    state = SimpleNamespace(count=0)
    region, plain = Region(state), asyncio.Lock()

    async def with_region():
        for _ in range(rounds):
            async with region.when(lambda s: s.count >= 0) as s:
                s.count += 1

    async def with_lock():
        for _ in range(rounds):
            async with plain:
                if state.count >= 0:
                    state.count += 1

    result = await together(with_region if contender == "when" else with_lock, 1, rounds)
    assert state.count == rounds
    return result


def on_a_loop(problem):
    # Not `asyncio.run`, which would cancel the idle tasks one by one.
    return lambda *arguments: asyncio.new_event_loop().run_until_complete(problem(*arguments))


if __name__ == "__main__":
    problems = (turns, buffer, idle, pool, limit, lock, uncontended)
    main(**{problem.__name__: on_a_loop(problem) for problem in problems})
