"""Rewrites the figures in the README and docs/performance.md from the JSON."""

import json
import re
from pathlib import Path
from statistics import geometric_mean

from report import (
    POOL_COLUMNS,
    best_peer,
    brief_work,
    cpu_ratio,
    in_group,
    peer_ratio,
    pool_cells,
    speed_up,
    table,
)
from rows import FORK_AND_JOIN, SHAPES, THREADS, WORK_US

ROOT = Path(__file__).resolve().parents[1]


def fill(page: str, **sections: str) -> None:
    text = (ROOT / page).read_text()
    for name, content in sections.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text, count = re.subn(f"(?s)(?<={start}).*?(?={end})", content + "\n", text)
        assert count == 1, f"{page} has no place for {name}"
    (ROOT / page).write_text(text)


def compact(header: list[str], lines: list[list[str]]) -> str:
    return re.sub(r"-{4,}", "---", re.sub(r" +", " ", table(header, lines)))


def ratios(row: dict, form: str) -> str:
    return f"{speed_up(row, form):.2f} / {cpu_ratio(row, form):.2f}"


def means(rows: dict, form: str) -> list[str]:
    return [
        f"{geometric_mean(ratio(row, form) for row in rows.values()):.2f}x"
        for ratio in (speed_up, cpu_ratio)
    ]


def working(rows: dict, form: str) -> str:
    return compact(
        ["shape", "threads", *[f"W = {work} µs" for work in WORK_US]],
        [
            [
                shape * (threads == THREADS[0]),
                str(threads),
                *[ratios(rows[f"{shape}-{threads}/{work}"], form) for work in WORK_US],
            ]
            for shape in SHAPES
            for threads in THREADS
        ],
    )


def times(rows: dict) -> str:
    def line(name: str, row: dict, form: str) -> list[str]:
        results, is_first = row["results"], form == row["ours"][0]
        best = [best_peer(row)] if row["peers"] else []
        others = [each for each in results if each not in (*row["ours"], *row["peers"])]
        return [
            name * is_first,
            f"`{form}`",
            "{:,.0f} ({:,.0f} to {:,.0f})".format(
                results[form]["wall_ns"], *results[form]["spread_ns"]
            ),
            f"**{ratios(row, form)}**" if best else "",
            *[
                ", ".join(f"{each} {results[each]['wall_ns']:,.0f}" for each in listed) * is_first
                for listed in (best, others)
            ],
        ]

    return compact(
        ["row", "form", "ns (spread)", "speed / CPU", "best peer, ns", "others, ns"],
        [line(name, row, form) for name, row in rows.items() for form in row["ours"]],
    )


def fork_and_join(rows: dict) -> str:
    def line(name: str, row: dict) -> list[str]:
        ours, peer = row["results"]["when"], best_peer(row)
        micros = [ns / 1e3 for ns in (ours["wall_ns"], *ours["spread_ns"])]
        return [
            name,
            "{:,.0f} ({:,.0f} to {:,.0f})".format(*micros),
            f"**{ratios(row, 'when')}**",
            f"{peer} {row['results'][peer]['wall_ns'] / 1e3:,.0f}",
        ]

    header = ["row", "µs a round (spread)", "speed / CPU", "best peer, µs"]
    return compact(header, [line(name, row) for name, row in rows.items()])


def small(rows: dict) -> str:
    def line(name: str, row: dict, form: str) -> list[str]:
        costs = {
            each: "{wall_ns:,.1f} ({instructions:,.0f})".format(**result)
            for each, result in row["results"].items()
        }
        is_first = form == row["ours"][0]
        of_peers = [costs[peer] * is_first for peer in peers]
        return [name * is_first, f"`{form}`", costs[form], *of_peers]

    peers = ["abseil", "nsync", "pthreads"]
    lines = [line(name, row, form) for name, row in rows.items() for form in row["ours"]]
    return compact(["row", "form", "whenlock", *peers], lines)


def waits(rows: dict) -> str:
    def line(title: str, name: str, key: str, unit: float) -> list[str]:
        return [title, *[f"{rows[name]['results'][each][key] / unit:,.1f}" for each in contenders]]

    contenders = ["when", "delegate", "abseil", "nsync", "by-hand"]
    lines = [
        line("paced: CPU per item, µs", "paced", "cpu_ns", 1e3),
        line("paced: median wake latency, µs", "paced", "p50_ns", 1e3),
        line("paced: 99th percentile, µs", "paced", "p99_ns", 1e3),
        *[
            line(f"{name}: longest wait, ms", name, "longest_wait_ns", 1e6)
            for name in ("counter-2", "counter-8")
        ],
    ]
    return compact(["", *contenders], lines)


def pools(rows: dict) -> str:
    lines = [
        [
            name.removeprefix("pools-") * (contender == row["ours"][0]),
            f"`{contender}`" if contender in row["ours"] else contender,
            *pool_cells(result),
        ]
        for name, row in rows.items()
        for contender, result in row["results"].items()
    ]
    if not lines:
        return "`make bench ROW=pools` measures them."
    return compact(["pool", "contender", *POOL_COLUMNS], lines)


def headline(rows: dict) -> str:
    def named(*starts: str) -> dict:
        return {name: row for name, row in rows.items() if name.startswith(starts)}

    work, tight = in_group(rows, "working"), in_group(rows, "tight")
    brief, (idle, crowded) = brief_work(rows), (in_group(rows, each) for each in FORK_AND_JOIN)
    native = "the best of Abseil, nsync, pthreads, parking_lot and Rust's std"
    tasks = named(*(f"python-tasks-{shape}-" for shape in ("pool", "limit", "lock")))
    lines = [
        (f"{len(work)} programs that work between entries", work, "when", native),
        (f"the {len(brief)} of them with {WORK_US[0]} µs of work", brief, "when", "the same"),
        (f"{len(idle)} that fork and join", idle, "when", "the same"),
        ("the same, beside busy processes", crowded, "when", "the same"),
        (f"{len(tight)} tight loops", tight, "when", "the same"),
        ("the same, with `delegate`", tight, "delegate", "the same"),
        ("uncontended", named("uncontended"), "when", "the same"),
        ("Python, uncontended", named("python-uncontended"), "when", "`threading.Condition`"),
        ("Python, 32 threads taking turns", named("python-turns-32"), "when", "the same"),
        ("10 to 10,000 asyncio tasks", tasks, "when", "asyncio's `Queue`, `Semaphore` and `Lock`"),
    ]
    return compact(
        ["problem", "speed", "CPU time", "against"],
        [[title, *means(some, form), against] for title, some, form, against in lines if some],
    )


def tails(rows: dict) -> str:
    """The pools of threads, in short."""

    def line(title: str, contender: str) -> list[str]:
        def mean(key: str) -> float:
            return geometric_mean(peer_ratio(row, contender, key) for row in some)

        return [title, f"{1 / mean('wall_ns'):.2f}x", f"{mean('worst_p99_ns'):.1f}x"]

    some = [row for name, row in rows.items() if name.startswith("pools-threads-")]
    titles = {"when": "whenlock", "fair": "a fair region", "abseil": "Abseil", "nsync": "nsync"}
    return compact(
        [f"{len(some)} pools, against a strict hand-off", "speed", "worst client's p99 wait"],
        [line(title, contender) for contender, title in titles.items()],
    )


def main() -> None:
    document = json.loads((ROOT / "docs/benchmark.json").read_text())
    rows = document["rows"]
    fill("README.md", headline=headline(rows) + "\n\n" + tails(rows))
    fill(
        "docs/performance.md",
        machine=document["machine"] + ".",
        working=working(rows, "when"),
        rem=working(rows, "rem"),
        fork=fork_and_join(in_group(rows, *FORK_AND_JOIN)),
        small=small(in_group(rows, "small")),
        tight=times(in_group(rows, "uncontended", "tight", "read", "crowded", "one core")),
        waits=waits(rows),
        pools=pools(in_group(rows, "pools")),
        sleepers=times(in_group(rows, "idle")),
        composed=times(in_group(rows, "transfers", "choice")),
        tasks=times(in_group(rows, "python tasks", "tokio")),
        python=times(in_group(rows, "python threads")),
        processes=times(in_group(rows, "processes", "process pool", "python processes")),
    )


if __name__ == "__main__":
    main()
