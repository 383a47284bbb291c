"""A worker pool with a clean shutdown: the workers drain the queue after it has been closed."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor

from whenlock import Closed, Region

WORKERS, JOBS = 4, 1000

jobs: Region[deque[int]] = Region(deque())


def work() -> int:
    total = 0
    try:
        while True:
            job = jobs.run(lambda q: q, lambda q: q.popleft())
            total += job * job
    except Closed:
        return total


with ThreadPoolExecutor(WORKERS) as threads:
    workers = [threads.submit(work) for _ in range(WORKERS)]
    for job in range(1, JOBS + 1):
        with jobs.when(lambda q: len(q) < 16) as q:
            q.append(job)
    jobs.close(drain=True)

total = sum(worker.result() for worker in workers)
print(f"the squares add up to {total}")
assert total == JOBS * (JOBS + 1) * (2 * JOBS + 1) // 6
