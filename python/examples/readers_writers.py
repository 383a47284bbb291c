"""Readers and writers, with a policy written as guards: a waiting writer keeps new readers out."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from whenlock import Region

READERS, WRITERS, ROUNDS = 4, 2, 1000


@dataclass
class Access:
    readers: int = 0
    writer: bool = False


access = Region(Access())
books = {"debit": 0, "credit": 0}  # used outside the region; a writer keeps the two equal


def read() -> None:
    for _ in range(ROUNDS):
        with access.when(lambda a: not a.writer) as a:
            a.readers += 1
        try:
            assert books["debit"] == books["credit"]
        finally:
            access.post(lambda a: setattr(a, "readers", a.readers - 1))


def write() -> None:
    for _ in range(ROUNDS):
        with access.when(lambda a: not a.writer) as a:
            a.writer = True
        try:
            with access.when(lambda a: a.readers == 0):
                pass
            books["debit"] += 1
            books["credit"] += 1
        finally:
            access.post(lambda a: setattr(a, "writer", False))


with ThreadPoolExecutor(READERS + WRITERS) as threads:
    for job in [threads.submit(part) for part in [read] * READERS + [write] * WRITERS]:
        job.result()

print(f"{books['debit']} writes")
assert books["debit"] == WRITERS * ROUNDS
