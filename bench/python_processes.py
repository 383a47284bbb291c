"""The rows for Python processes. Both contenders get the state as a view of shared bytes.

The counters wrap at 256, which is a multiple of every number of slots and of processes here.
"""

import multiprocessing
import time

from stopwatch import Stopwatch, main
from whenlock import Field, SharedRegion

forking = multiprocessing.get_context("fork")
PUT, TAKEN, RING = 0, 1, 2


def measure(contender, size, entries, parts):
    """Runs each `part(run)` in a process of its own. Gives the result and the first two bytes."""
    if contender == "shared":
        region = SharedRegion(size)
        region.unlink()

        def run(guard, body):
            with region.when(guard) as state:
                return body(state)
    else:
        changed, state = (
            forking.Condition(forking.Lock()),
            memoryview(forking.RawArray("b", size)).cast("B"),
        )

        def run(guard, body):
            with changed:
                changed.wait_for(lambda: guard(state))
                value = body(state)
                changed.notify_all()
                return value

    start, watch = forking.Barrier(len(parts) + 1), Stopwatch()
    children = [
        forking.Process(target=lambda part=part: (start.wait(), part(run))) for part in parts
    ]
    for child in children:
        child.start()
    start.wait()
    watch.start()
    for child in children:
        child.join()
        assert child.exitcode == 0
    return watch.stop(entries), run(len, lambda state: (state[PUT], state[TAKEN]))


def buffer(contender, rounds, pairs):
    slots = 64 if pairs == 1 else 16

    def put(state):
        state[RING + state[PUT] % slots] = state[PUT]
        state[PUT] = (state[PUT] + 1) % 256

    def take(state):
        assert state[RING + state[TAKEN] % slots] == state[TAKEN]
        state[TAKEN] = (state[TAKEN] + 1) % 256

    def produce(run):
        for _ in range(rounds):
            run(lambda state: (state[PUT] - state[TAKEN]) % 256 < slots, put)

    def consume(run):
        for _ in range(rounds):
            run(lambda state: state[PUT] != state[TAKEN], take)

    result, counts = measure(
        contender, RING + slots, 2 * pairs * rounds, [produce, consume] * pairs
    )
    assert counts == (pairs * rounds % 256,) * 2
    return result


def turns(contender, rounds, processes):
    total = processes * rounds

    def end_turn(state):
        state[PUT] = (state[PUT] + 1) % 256

    def take_turns(run, first):
        for ticket in range(first, total, processes):
            run(lambda state, ticket=ticket: state[PUT] == ticket % 256, end_turn)

    parts = [lambda run, i=i: take_turns(run, i) for i in range(processes)]
    result, counts = measure(contender, RING, total, parts)
    assert counts == (total % 256, 0)
    return result


def cpu_ns(processes):
    """The kernel names a process's CPU clock after its id."""
    return sum(time.clock_gettime_ns(~process.pid << 3 | 2) for process in processes)


def pool(contender, items, workers):
    """Idle workers get an item every half millisecond."""
    region, semaphore = SharedRegion(8), forking.Semaphore(0)
    region.unlink()
    ready, taken = forking.Barrier(workers + 1), forking.RawArray("q", workers)

    def put():
        if contender == "Semaphore":
            return semaphore.release()
        with region as state:
            state.cast("q")[0] += 1

    def take():
        if contender == "Semaphore":
            return semaphore.acquire()
        with region.when_at_least(Field(0), 1) as state:
            state.cast("q")[0] -= 1

    def work(me):
        ready.wait()
        while True:
            take()
            taken[me] += 1

    children = [forking.Process(target=work, args=(i,)) for i in range(workers)]
    for child in children:
        child.start()
    ready.wait()
    time.sleep(0.05)
    watch, before = Stopwatch(), cpu_ns(children)
    watch.start()
    for _ in range(items):
        put()
        time.sleep(0.0005)
    while sum(taken) < items:
        time.sleep(0.0005)
    result = watch.stop(items)
    result["cpu_ns"] += (cpu_ns(children) - before) / items
    assert sum(taken) == items
    for child in children:
        child.kill()
    return result


if __name__ == "__main__":
    main(buffer=buffer, turns=turns, pool=pool)
