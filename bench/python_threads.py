"""The rows for Python threads.

Each contender is written out as its users would write it, because a common wrapper would cost about
as much as an entry.
"""

import itertools
import os
import queue
import threading
import time
from collections import deque
from types import SimpleNamespace

import aiologic
from stopwatch import Stopwatch, main
from whenlock import Region

SLOTS = 16


def condition(contender):
    return threading.Condition() if contender == "Condition" else aiologic.Condition()


def measure(entries, parts):
    """Runs each part on a thread of its own, from a common start."""
    watch = Stopwatch()
    start = threading.Barrier(len(parts), action=watch.start)
    threads = [threading.Thread(target=lambda part=part: (start.wait(), part())) for part in parts]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return watch.stop(entries)


def counter(contender, state):
    """Two functions on one lock: `count(rounds)`, and `sleep(target)`, which waits in vain."""
    region, changed, lock = Region(state), condition(contender), threading.Lock()

    def with_region(rounds):
        for _ in range(rounds):
            with region.when(lambda s: s.count >= 0) as s:
                s.count += 1

    def with_condition(rounds):
        for _ in range(rounds):
            with changed:
                changed.wait_for(lambda: state.count >= 0)
                state.count += 1
                changed.notify_all()

    def with_lock(rounds):
        """The floor: a bare lock, which cannot wait for anything."""
        for _ in range(rounds):
            with lock:
                if state.count >= 0:
                    state.count += 1

    def sleep(target):
        if contender == "keyed":
            region.when_equal(lambda s: s.count, target).run(print)
        else:
            region.run(lambda s: s.count == target, print)
        os.abort()

    ways = {"when": with_region, "keyed": with_region, "Lock": with_lock}
    return ways.get(contender, with_condition), sleep


def uncontended(contender, rounds, sleepers=0):
    state = SimpleNamespace(count=0)
    count, sleep = counter(contender, state)
    for i in range(sleepers):
        threading.Thread(target=sleep, args=(-1 - i,), daemon=True).start()
    busy = sleepers
    while busy:  # everyone is asleep once the process stops using the CPU
        before = time.process_time()
        time.sleep(0.01)
        busy = time.process_time() - before > 0.0025
    result = measure(rounds, [lambda: count(rounds)])
    assert state.count == rounds
    return result


def buffer(contender, rounds, pairs):
    items = deque()
    if contender == "Queue":
        shared = queue.Queue(SLOTS)

        def produce(me):
            for number in range(rounds):
                shared.put((me, number))

        def consume(mine):
            for _ in range(rounds):
                mine.append(shared.get())
    elif contender == "when":
        region = Region(items)

        def produce(me):
            for number in range(rounds):
                with region.when(lambda q: len(q) < SLOTS) as q:
                    q.append((me, number))

        def consume(mine):
            for _ in range(rounds):
                with region.when(lambda q: q) as q:
                    mine.append(q.popleft())
    else:
        changed = condition(contender)

        def produce(me):
            for number in range(rounds):
                with changed:
                    changed.wait_for(lambda: len(items) < SLOTS)
                    items.append((me, number))
                    changed.notify_all()

        def consume(mine):
            for _ in range(rounds):
                with changed:
                    changed.wait_for(lambda: items)
                    mine.append(items.popleft())
                    changed.notify_all()

    taken = [[] for _ in range(pairs)]
    parts = [lambda i=i: produce(i) for i in range(pairs)] + [
        lambda mine=mine: consume(mine) for mine in taken
    ]
    result = measure(2 * pairs * rounds, parts)
    assert sorted(itertools.chain(*taken)) == list(itertools.product(range(pairs), range(rounds)))
    for mine, producer in itertools.product(taken, range(pairs)):
        numbers = [number for source, number in mine if source == producer]
        assert numbers == sorted(numbers)
    return result


def turns(contender, rounds, threads):
    order = []
    region, changed = Region(order), condition(contender)

    def with_guard(tickets):
        for ticket in tickets:
            with region.when(lambda done, ticket=ticket: len(done) == ticket) as done:
                done.append(ticket)

    def with_key(tickets):
        for ticket in tickets:
            with region.when_equal(len, ticket) as done:
                done.append(ticket)

    def with_condition(tickets):
        for ticket in tickets:
            with changed:
                changed.wait_for(lambda ticket=ticket: len(order) == ticket)
                order.append(ticket)
                changed.notify_all()

    part = {"when": with_guard, "keyed": with_key}.get(contender, with_condition)
    total = threads * rounds
    result = measure(total, [lambda i=i: part(range(i, total, threads)) for i in range(threads)])
    assert order == list(range(total))
    return result


if __name__ == "__main__":
    main(uncontended=uncontended, idle=uncontended, buffer=buffer, turns=turns)
