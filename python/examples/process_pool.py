"""Worker processes that wait on a `Field`, so that one job wakes one of them."""

import contextlib
import multiprocessing

from whenlock import Closed, Field, SharedRegion

WORKERS, JOBS, CAPACITY = 4, 200, 8

# The state is 64-bit words: three numbers, and then a stack of jobs.
QUEUED, DONE, TOTAL, STACK = range(4)
WORD = 8


def work(pool: SharedRegion) -> None:
    with contextlib.suppress(Closed):
        while True:
            with pool.when_at_least(Field(QUEUED * WORD), 1) as state, state.cast("q") as words:
                words[QUEUED] -= 1
                job = words[STACK + words[QUEUED]]
            square = job * job
            with pool as state, state.cast("q") as words:
                words[TOTAL] += square
                words[DONE] += 1


def main() -> None:
    pool = SharedRegion((STACK + CAPACITY) * WORD)
    workers = [multiprocessing.Process(target=work, args=(pool,)) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()

    has_room = pool.when_at_most(Field(QUEUED * WORD), CAPACITY - 1)
    for job in range(1, JOBS + 1):
        with has_room as state, state.cast("q") as words:
            words[STACK + words[QUEUED]] = job
            words[QUEUED] += 1
    total = pool.when_equal(Field(DONE * WORD), JOBS).run(Field(TOTAL * WORD))

    pool.close()
    for worker in workers:
        worker.join()
    print(f"the squares add up to {total}")
    assert total == JOBS * (JOBS + 1) * (2 * JOBS + 1) // 6


if __name__ == "__main__":
    main()
