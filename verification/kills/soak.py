"""Kills C and Python processes at random while they use one shared region.

usage: soak.py WORKER KILLS, where WORKER is the program built from worker.c

Half of the workers raise a level and half lower it. A worker aborts if it finds another inside, or
a half-made change that it was not told of. After every kill, the survivors have to make progress.
"""

import os
import random
import signal
import sys
import time
import traceback

from whenlock import Closed, Field, OwnerDied, SharedRegion

INSIDE, FIRST, SECOND, LEVEL, REPAIRS = range(5)
CAPACITY, WORKERS, WATCHDOG_SECONDS = 3, 8, 20
# So many of the Python workers wait on a field, and the others on a guard.
FIELD_WORKERS = 2


def work(region, change, by_field):
    def fits(state):
        words = state.cast("q")
        assert not words[INSIDE] and words[FIRST] == words[SECOND]
        return 0 <= words[LEVEL] + change <= CAPACITY

    def move(state):
        assert fits(state)
        words = state.cast("q")
        words[INSIDE] = os.getpid()
        words[FIRST] += 1
        words[LEVEL] += change
        words[SECOND] += 1
        assert words[INSIDE] == os.getpid()
        words[INSIDE] = 0

    def mend(state):
        words = state.cast("q")
        words[SECOND], words[INSIDE] = words[FIRST], 0
        words[REPAIRS] += 1

    if not by_field:
        entry = region.when(fits)
    elif change > 0:
        entry = region.when_at_most(Field(8 * LEVEL), CAPACITY - 1)
    else:
        entry = region.when_at_least(Field(8 * LEVEL), 1)
    while True:
        try:
            entry.run(move)
        except OwnerDied:
            region.repair(mend)


def start(region, seat, c_worker):
    change = 1 if seat % 2 else -1
    if seat < WORKERS // 2:
        return os.posix_spawn(c_worker, [c_worker, region.name, str(change)], os.environ)
    if child := os.fork():
        return child
    try:
        work(region, change, by_field=seat >= WORKERS - FIELD_WORKERS)
    except Closed:
        os._exit(0)
    finally:
        traceback.print_exc()
        os._exit(1)


def main(c_worker, kills):
    region, rng = SharedRegion(40), random.Random(629)
    words = region.run(None, lambda state: state.cast("q"))  # only to watch, without entering
    workers = [start(region, seat, c_worker) for seat in range(WORKERS)]
    longest = 0
    try:
        for _ in range(kills):
            time.sleep(rng.random() * 0.002)
            # Most workers are waiting, so aim at the one that is inside half of the time.
            inside = words[INSIDE]
            seat = (
                workers.index(inside)
                if inside in workers and rng.random() < 0.5
                else rng.randrange(WORKERS)
            )
            os.kill(workers[seat], signal.SIGKILL)
            assert os.waitpid(workers[seat], 0)[1] == signal.SIGKILL, "a worker found a fault"
            killed, before = time.monotonic(), words[FIRST]
            while words[FIRST] < before + 2 * CAPACITY:  # more than one side can do alone
                assert time.monotonic() - killed < WATCHDOG_SECONDS, "the survivors hang"
                time.sleep(0.0001)
            longest = max(longest, time.monotonic() - killed)
            workers[seat] = start(region, seat, c_worker)
    finally:
        region.close()
    assert [os.waitpid(worker, 0)[1] for worker in workers] == [0] * WORKERS
    assert words[REPAIRS] > 0
    print(
        f"{kills} kills, {words[REPAIRS]} repairs, {words[FIRST]} entries, no hang and no overlap"
    )
    print(f"the longest pause after a kill was {1000 * longest:.0f} ms")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
