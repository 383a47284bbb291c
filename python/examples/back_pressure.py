"""An asyncio front end feeds a pool of threads, with back-pressure by the bytes in flight."""

import asyncio
import zlib
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from whenlock import Closed, Region

LIMIT, WORKERS, CLIENTS, UPLOADS = 1 << 20, 3, 20, 25


@dataclass
class Work:
    queue: deque[bytes] = field(default_factory=deque)
    in_flight: int = 0  # bytes that are queued, or being compressed
    done: int = 0


work = Region(Work(), invariant=lambda w: w.in_flight <= LIMIT)


def finish(size: int, w: Work) -> None:
    w.in_flight -= size
    w.done += 1


def compress_uploads() -> None:
    try:
        while True:
            upload = work.run(lambda w: w.queue, lambda w: w.queue.popleft())
            try:
                zlib.compress(upload)
            finally:
                work.post(partial(finish, len(upload)))
    except Closed:
        pass


async def serve_client(client: int) -> None:
    for _ in range(UPLOADS):
        upload = bytes(10_000 * (client + 1))
        async with work.when_at_most(lambda w: w.in_flight, LIMIT - len(upload)) as w:
            w.queue.append(upload)
            w.in_flight += len(upload)


async def main() -> int:
    await asyncio.gather(*map(serve_client, range(CLIENTS)))
    async with work.when(lambda w: w.in_flight == 0) as w:
        return w.done


with ThreadPoolExecutor(WORKERS) as threads:
    for _ in range(WORKERS):
        threads.submit(compress_uploads)
    try:
        done = asyncio.run(main())
    finally:
        work.close()

print(f"{done} uploads compressed, with never more than {LIMIT} bytes in flight")
assert done == CLIENTS * UPLOADS
