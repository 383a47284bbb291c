"""The pools, and the figures that say how evenly one serves its clients.

Clients share a few permits. Each takes one, holds it while it sleeps, gives it back, and asks again
at once, until the run's time is up. A client that has starved gets its one turn after that.

The problem `permits-C/P/L` has C clients and P permits, and the run's rounds are its milliseconds.
In every language, client c sleeps for `100 + (1009 c + 1793 t) % (L - 99)` µs in its turn t, which
spreads the sleeps evenly from 100 to L µs. A run prints each client's waits, as `waits_ns`.
"""

import math

# What a pool has beside the figures of every row.
FIGURES = ("worst_p99_ns", "longest_wait_ns", "evenness")


def percentile_99(waits: list[int]) -> int:
    return sorted(waits)[math.ceil(0.99 * len(waits)) - 1]


def figures(waits: list[list[int]]) -> dict:
    """A percentile of all the waits would hide a starved client, since it makes few of them."""
    turns = [len(mine) for mine in waits]
    return {
        "worst_p99_ns": max(map(percentile_99, waits)),
        "longest_wait_ns": max(map(max, waits)),
        "evenness": min(turns) / max(turns),
    }
