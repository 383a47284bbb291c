"""Boils a run down to the figures that a change to an engine must not make worse."""

import itertools
from collections.abc import Iterator
from statistics import geometric_mean

from report import (
    best_peer,
    brief_work,
    cpu_ratio,
    in_group,
    peer_ratio,
    small_paths,
    speed_up,
    table,
)
from rows import FORK_AND_JOIN, WORK_US

NATIVE = ("working", "tight", "uncontended", "read", "crowded", "one core", "paced", "idle")
NATIVE += (*FORK_AND_JOIN, "transfers", "choice")


def forms(rows: dict) -> list[str]:
    """whenlock's contenders in rows that all have the same ones."""
    return next((row["ours"] for row in rows.values()), [])


def means(title: str, rows: dict, form: str) -> Iterator[list[str]]:
    speeds = {name: speed_up(row, form) for name, row in rows.items() if form in row["results"]}
    if speeds:
        cpu = geometric_mean(cpu_ratio(rows[name], form) for name in speeds)
        worst = min(speeds, key=speeds.__getitem__)
        yield [
            f"{title}, {form}",
            f"speed {geometric_mean(speeds.values()):.2f}x, CPU {cpu:.2f}x",
            f"{worst} {speeds[worst]:.2f}x",
        ]


def hot_rows(rows: dict) -> Iterator[list[str]]:
    """The rows where whenlock uses the most CPU that its speed does not make up for."""
    excess = {
        f"{name} {form}": cpu_ratio(row, form) / max(1, speed_up(row, form))
        for name, row in in_group(rows, *NATIVE).items()
        for form in row["ours"]
        if row["peers"] and form != "rem"
    }
    worst = sorted(excess, key=excess.__getitem__, reverse=True)[:5]
    if worst:
        yield ["CPU over the greater of 1 and the speed", "", ""]
    yield from (["", f"{excess[name]:.2f}x", name] for name in worst)


def small(rows: dict) -> Iterator[list[str]]:
    for name, row in small_paths(rows).items():
        peer, results = best_peer(row), row["results"]
        for form in row["ours"]:
            counts = [f"{results[each].get('instructions', 0):.0f}" for each in (form, peer)]
            yield [
                f"{name}, {form}",
                f"time {peer_ratio(row, form, 'wall_ns'):.2f}x {peer}",
                "instructions {} to {}".format(*counts),
            ]


def growth(rows: dict, shape: str, key: str) -> Iterator[list[str]]:
    """How the cost of an item changes with the number of waiters."""
    sized = {name: row for name, row in rows.items() if name.rpartition("-")[0] == shape}
    for form in forms(sized):
        costs = [row["results"][form][key] for row in sized.values()]
        ratio, title = (cpu_ratio, "CPU") if key == "cpu_ns" else (speed_up, "speed")
        ratios = ", ".join(f"{ratio(row, form):.2f}x" for row in sized.values())
        yield [f"{shape}, {form}", f"{title} {ratios}", f"grows {max(costs) / costs[0]:.2f}x"]


# Each measure of a pool, and which of its values is the worst.
POOL_MEASURES = {
    "worst client's p99": (lambda row, form: peer_ratio(row, form, "worst_p99_ns"), max),
    "longest wait": (lambda row, form: peer_ratio(row, form, "longest_wait_ns"), max),
    "turns a second": (speed_up, min),
    "fewest turns over most": (lambda row, form: row["results"][form]["evenness"], min),
}


def pools(rows: dict, clients: str, *measures: str) -> Iterator[list[str]]:
    some = {name: row for name, row in rows.items() if name.startswith(f"pools-{clients}-")}
    for form, title in itertools.product(forms(some), measures):
        measure, worst_of = POOL_MEASURES[title]
        values = {name: measure(row, form) for name, row in some.items()}
        worst = worst_of(values, key=values.__getitem__)
        unit = "" if title == "fewest turns over most" else "x"
        yield [
            f"pools of {clients}, {form}",
            f"{title} {geometric_mean(values.values()):.2f}{unit}",
            f"{worst} {values[worst]:.2f}{unit}",
        ]


def summary(rows: dict) -> str:
    working = in_group(rows, "working")
    two_threads = {name: row for name, row in working.items() if "-2/" in name}
    lines = [
        line for group in FORK_AND_JOIN for line in means(group, in_group(rows, group), "when")
    ]
    lines += means("working", working, "when")
    lines += means(f"working, {WORK_US[0]} µs", brief_work(rows), "when")
    lines += means("working", working, "rem")
    lines += means("working, two threads", two_threads, "rem")
    for groups in (["tight"], ["uncontended"], ["crowded", "one core"]):
        for form in ("when", "delegate"):
            lines += means(" and ".join(groups), in_group(rows, *groups), form)
    lines += means("read-mostly", in_group(rows, "read"), "read")
    lines += small(rows)
    transfers = in_group(rows, "transfers")
    lines += means("transfers", transfers, "when_all")
    alone = {
        name: {**row, "peers": ["one-region"]}
        for name, row in transfers.items()
        if "one-region" in row["results"]
    }
    lines += means("transfers against one region", alone, "when_all")
    lines += means("choice", in_group(rows, "choice"), "choose")
    lines += hot_rows(rows)
    threads = {name: row for name, row in in_group(rows, "python threads").items() if row["peers"]}
    lines += means("python threads", threads, "when")
    one_task = {name: row for name, row in rows.items() if name == "python-tasks-uncontended"}
    lines += means("python-tasks-uncontended", one_task, "when")
    for shape in ("pool", "limit", "lock"):
        lines += growth(rows, f"python-tasks-{shape}", "wall_ns")
        lines += growth(rows, f"tokio-{shape}", "wall_ns")
    for shape in ("process-pool", "python-processes-pool"):
        lines += growth(rows, shape, "cpu_ns")
    lines += pools(rows, "threads", "worst client's p99", "turns a second")
    for clients in ("asyncio", "tokio"):
        lines += pools(rows, clients, "fewest turns over most", "turns a second")
    lines += pools(rows, "processes", "longest wait", "turns a second")
    return table(["rows", "against the best peer", "at worst"], lines)
