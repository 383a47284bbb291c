"""Runs the benchmark, prints its tables and a summary, and writes the same as JSON."""

import argparse
import contextlib
import json
import math
import os
import platform
import re
import statistics
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import compare
import pools
import report
from rows import NATIVE, Row, all_rows
from summary import summary

CORES = sorted(os.sched_getaffinity(0))
# The rows are sized for two cores. Those with more than two threads grow with the machine.
SCALE = max(1, len(CORES) // 2)


@dataclass(frozen=True)
class Method:
    runs: int
    shortest_ms: int
    paced_items: int
    pool_ms: int


FULL = Method(runs=5, shortest_ms=100, paced_items=1000, pool_ms=600)
QUICK = Method(runs=3, shortest_ms=25, paced_items=100, pool_ms=150)
# Without the peers, a comparison is judged by means over many rows, so each run can be shorter.
COMPARISON = Method(runs=5, shortest_ms=60, paced_items=300, pool_ms=300)


@contextlib.contextmanager
def surroundings(setting: str):
    spin = ["sh", "-c", "while :; do :; done"]
    loops = [subprocess.Popen(spin) for _ in CORES if setting == "crowded"]
    os.sched_setaffinity(0, CORES[:1] if setting == "one core" else CORES)
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def run_once(row: Row, contender: str, rounds: int, mode: str = "time") -> dict:
    """Each run is a new process, so nothing that a contender has learnt carries over."""
    command = [*row.program, row.problem, contender, str(rounds), str(SCALE), mode]
    run = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout
    )
    if "waits_ns" in run:
        run |= pools.figures(run.pop("waits_ns"))
    return run


def instructions(row: Row, contender: str) -> float:
    """For each entry, by callgrind. Two runs are subtracted, so that the start-up drops out."""

    def total(rounds: int) -> int:
        with tempfile.NamedTemporaryFile("r") as out:
            callgrind = ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={out.name}"]
            run_once(replace(row, program=(*callgrind, *row.program)), contender, rounds)
            return int(re.search(r"(?m)^summary: (\d+)", Path(out.name).read_text())[1])

    return (total(60_000) - total(10_000)) / 50_000


class Timer:
    """Times one contender on one row. A run that was too short is repeated with more rounds."""

    def __init__(self, row: Row, contender: str, method: Method, rounds: int):
        self.row, self.contender, self.samples = row, contender, []
        # Beside busy loops, a short run shows only which cores its threads happened to start on.
        longer = {"crowded": 5, "crowded fork and join": 3}.get(row.group, 1)
        self.shortest_ns = method.shortest_ms * 1e6 * longer
        self.rounds = {"paced": method.paced_items, "pools": method.pool_ms}.get(row.group, rounds)

    def sample(self) -> None:
        while True:
            run = run_once(self.row, self.contender, self.rounds)
            elapsed = run["wall_ns"] * run["entries"]
            if elapsed >= self.shortest_ns:
                return self.samples.append(run)
            self.rounds = math.ceil(self.rounds * min(50, 1.4 * self.shortest_ns / elapsed))

    def spread(self, key: str) -> list[float]:
        return [pick(run[key] for run in self.samples) for pick in (min, max)]

    def summary(self) -> dict:
        result = {
            key: statistics.median(run[key] for run in self.samples) for key in self.samples[0]
        }
        del result["entries"]
        result["spread_ns"] = self.spread("wall_ns")
        if self.row.group == "pools":
            result["spreads"] = {key: self.spread(key) for key in pools.FIGURES}
        return result

    def counts(self) -> dict:
        """Counting and timing each entry disturb a run, so they have runs of their own."""
        result = {}
        if self.row.group in ("tight", "idle"):
            counted = run_once(self.row, self.contender, self.rounds // 2 + 1, "count")
            result |= {key: counted[key] for key in ("guard_calls", "wakes")}
        if self.row.group in ("small", "uncontended"):
            result["instructions"] = instructions(self.row, self.contender)
        if self.row.problem.startswith("counter"):
            timed = run_once(self.row, self.contender, self.rounds, "longest-wait")
            result["longest_wait_ns"] = timed["longest_wait_ns"]
        return result


def measure(row: Row, sides: dict[str, tuple[Row, str]], method: Method, counting: bool) -> dict:
    """`sides` gives, for the name of each result, whose programs to run and which contender."""
    rounds = 4
    with surroundings(row.setting):
        if row.group in ("working", "transfers"):  # the contenders must get the same pieces of work
            trial = Timer(row, row.ours[0], method, rounds)
            trial.sample()
            rounds = trial.rounds
        timers = {name: Timer(*side, method, rounds) for name, side in sides.items()}
        for _ in range(method.runs):
            for timer in timers.values():
                timer.sample()
        results = {
            name: timer.summary() | (timer.counts() if counting else {})
            for name, timer in timers.items()
        }
    ours, peers = ([each for each in listed if each in sides] for listed in (row.ours, row.peers))
    return {"group": row.group, "ours": ours, "peers": peers, "results": results}


def sides_of(row: Row, older: dict[str, Row] | None, options: argparse.Namespace) -> dict:
    """What `measure` is to run. It is nothing for a row that the older commit lacks."""
    peers = row.peers if options.quick else row.peers + row.others
    if older is None:
        return {each: (row, each) for each in row.ours + peers}
    sides = {}
    for form in compare.common_forms(row, older.get(row.name)):
        sides |= {form: (row, form), compare.old(form): (older[row.name], form)}
    if sides and options.peers:
        sides |= {each: (row, each) for each in peers}
    return sides


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = platform.release().partition("-")[0]
    processor = f"{len(CORES)} cores of {model[1] if model else platform.machine()}"
    return f"{processor}, Linux {kernel}, CPython {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="fewer and shorter runs, and fewer contenders"
    )
    parser.add_argument("--row", help="a row or a group of rows, or the start of a row's name")
    parser.add_argument("--json", type=Path, default=NATIVE.with_name("results.json"))
    parser.add_argument(
        "--against", type=Path, help="a checkout with its benchmark built, to compare with"
    )
    parser.add_argument("--peers", action="store_true", help="run the peers in a comparison too")
    options = parser.parse_args()
    older = options.against and compare.rows_of(options.against)
    with_peers = not older or options.peers
    method = QUICK if options.quick else FULL if with_peers else COMPARISON

    calibrated = subprocess.run([NATIVE, "--calibrate"], capture_output=True, text=True, check=True)
    os.environ["STEPS_PER_US"] = calibrated.stdout.strip()

    rows = all_rows()
    if options.row:
        exact = [row for row in rows if options.row in (row.name, row.group)]
        names = ", ".join(row.name for row in rows)
        rows = (
            exact
            or [row for row in rows if row.name.startswith(options.row)]
            or parser.error(f"the rows are {names}")
        )
    elif options.quick:
        rows = [row for row in rows if "10000" not in row.name and "/10" not in row.name]

    measured = {}
    document = {"machine": machine(), "method": vars(method), "rows": measured}
    for row in rows:
        if not (sides := sides_of(row, older, options)):
            print(f"{row.name}: left out, since the older commit lacks it\n")
            continue
        measured[row.name] = measure(row, sides, method, counting=with_peers)
        print(report.details(row.name, measured[row.name]), flush=True)
        options.json.write_text(json.dumps(document) + "\n")  # an interrupted run keeps its rows
    print(compare.changes(measured) if older else summary(measured))
    print(f"\n{document['machine']}\nJSON: {options.json}")


if __name__ == "__main__":
    main()
