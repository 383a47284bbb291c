"""Dining philosophers. Each takes both forks in one step, so there is no deadlock to avoid."""

from concurrent.futures import ThreadPoolExecutor

from whenlock import Region

SEATS, MEALS = 5, 1000

table = Region(set(range(SEATS)))  # the forks that are free


def dine(seat: int) -> int:
    mine = {seat, (seat + 1) % SEATS}
    meals = 0
    while meals < MEALS:
        with table.when(lambda free: mine <= free) as free:
            free -= mine
        try:
            meals += 1  # outside the region: others may eat too
        finally:
            table.post(lambda free: free.update(mine))
    return meals


with ThreadPoolExecutor(SEATS) as threads:
    meals = sum(threads.map(dine, range(SEATS)))

print(f"{meals} meals")
assert meals == SEATS * MEALS
