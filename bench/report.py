"""Turns measurements into Markdown tables."""

from rows import PTHREADS, RUST, WORK_US

# glibc makes its futex calls where they cannot be counted.
UNCOUNTED_WAKES = PTHREADS


def table(header: list[str], lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *lines, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(
        "| "
        + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        + " |"
        for line in [header, rule, *lines]
    )


def best_peer(row: dict) -> str:
    return min(row["peers"], key=lambda peer: row["results"][peer]["wall_ns"])


def speed_up(row: dict, contender: str) -> float:
    """How many times as fast as the best peer `contender` is."""
    return row["results"][best_peer(row)]["wall_ns"] / row["results"][contender]["wall_ns"]


def cpu_ratio(row: dict, contender: str) -> float:
    """Its CPU time, over that of the same peer."""
    return peer_ratio(row, contender, "cpu_ns")


def in_group(rows: dict, *groups: str) -> dict:
    return {name: row for name, row in rows.items() if row["group"] in groups}


def small_paths(rows: dict) -> dict:
    """They are compared with the C and C++ peers, which are also called in a shared library."""
    return {
        name: {**row, "peers": [peer for peer in row["peers"] if peer not in RUST]}
        for name, row in in_group(rows, "small", "uncontended").items()
    }


def brief_work(rows: dict) -> dict:
    """The working rows with the least work between entries."""
    working = in_group(rows, "working")
    return {name: row for name, row in working.items() if name.endswith(f"/{WORK_US[0]}")}


def peer_ratio(row: dict, contender: str, key: str) -> float:
    """Its figure, over that of the best peer."""
    return row["results"][contender][key] / row["results"][best_peer(row)][key]


POOL_COLUMNS = ["turns a second", "worst client's p99, ms", "longest wait, ms", "fewest over most"]


def pool_cells(result: dict) -> list[str]:
    """The figures of one contender on a pool, each with its spread."""

    def cell(median: float, spread: list[float], show) -> str:
        low, high = sorted(spread)
        return f"{show(median)} ({show(low)} to {show(high)})"

    def figure(key: str, show) -> str:
        return cell(result[key], result["spreads"][key], show)

    return [
        cell(1e9 / result["wall_ns"], [1e9 / ns for ns in result["spread_ns"]], "{:,.0f}".format),
        figure("worst_p99_ns", lambda ns: f"{ns / 1e6:.1f}"),
        figure("longest_wait_ns", lambda ns: f"{ns / 1e6:.1f}"),
        figure("evenness", "{:.2f}".format),
    ]


def details(name: str, row: dict) -> str:
    """Everything that was measured on one row, per entry."""
    if row["group"] == "pools":
        lines = [
            [contender, *pool_cells(result), f"{result['cpu_ns'] / 1e3:.0f}"]
            for contender, result in row["results"].items()
        ]
        return table([name, *POOL_COLUMNS, "CPU µs"], lines) + "\n"
    extras = {
        "instructions": ("instructions", 1),
        "guard_calls": ("guard calls", 1),
        "wakes": ("wakes", 1),
        "longest_wait_ns": ("longest wait ms", 1e6),
        "p50_ns": ("p50 µs", 1e3),
        "p99_ns": ("p99 µs", 1e3),
    }
    extras = {key: extra for key, extra in extras.items() if key in row["results"][row["ours"][0]]}
    lines = [
        [
            contender,
            f"{r['wall_ns']:,.1f}",
            f"{min(r['spread_ns']):,.0f} to {max(r['spread_ns']):,.0f}",
            f"{r['cpu_ns']:,.0f}",
            f"{speed_up(row, contender):.2f}x" if row["peers"] else "",
            f"{cpu_ratio(row, contender):.2f}x" if row["peers"] else "",
            f"{r['sleeps']:.3f}",
            f"{r['preemptions']:.3f}",
            *[
                "" if key == "wakes" and contender in UNCOUNTED_WAKES else f"{r[key] / unit:.3f}"
                for key, (_, unit) in extras.items()
            ],
        ]
        for contender, r in row["results"].items()
    ]
    header = [name, "ns", "spread", "CPU ns", "speed", "CPU", "sleeps", "other switches"]
    return table(header + [title for title, _ in extras.values()], lines) + "\n"
