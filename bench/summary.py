"""Boils a run down to the figures that a change to an engine must not make worse."""

from collections.abc import Iterator
from statistics import geometric_mean

from report import cpu_ratio, in_group, speed_up, table

NATIVE = ("working", "tight", "uncontended", "read", "crowded", "one core", "paced", "idle")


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


def growth(rows: dict, shape: str, key: str) -> Iterator[list[str]]:
    """How the cost of an item changes with the number of waiters."""
    sized = {name: row for name, row in rows.items() if name.rpartition("-")[0] == shape}
    if sized:
        costs = [row["results"][row["ours"][0]][key] for row in sized.values()]
        ratio, title = (cpu_ratio, "CPU") if key == "cpu_ns" else (speed_up, "speed")
        ratios = ", ".join(f"{ratio(row, row['ours'][0]):.2f}x" for row in sized.values())
        yield [shape, f"{title} {ratios}", f"grows {max(costs) / costs[0]:.2f}x"]


def summary(rows: dict) -> str:
    working = in_group(rows, "working")
    two_threads = {name: row for name, row in working.items() if "-2/" in name}
    lines = [*means("working", working, "when"), *means("working", working, "rem")]
    lines += means("working, two threads", two_threads, "rem")
    for groups in (["tight"], ["uncontended"], ["crowded", "one core"]):
        for form in ("when", "delegate"):
            lines += means(" and ".join(groups), in_group(rows, *groups), form)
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
    for shape in ("pool", "limit", "lock"):
        lines += growth(rows, f"python-tasks-{shape}", "wall_ns")
        lines += growth(rows, f"tokio-{shape}", "wall_ns")
    for shape in ("process-pool", "python-processes-pool"):
        lines += growth(rows, shape, "cpu_ns")
    return table(["rows", "against the best peer", "at worst"], lines)
