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
from dataclasses import dataclass
from pathlib import Path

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


FULL = Method(runs=5, shortest_ms=100, paced_items=1000)
QUICK = Method(runs=3, shortest_ms=25, paced_items=100)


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
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout
    )


class Timer:
    """Times one contender on one row. A run that was too short is repeated with more rounds."""

    def __init__(self, row: Row, contender: str, method: Method, rounds: int):
        self.row, self.contender, self.samples = row, contender, []
        # Beside busy loops, a short run shows only which cores its threads happened to start on.
        self.shortest_ns = method.shortest_ms * 1e6 * (5 if row.setting == "crowded" else 1)
        self.rounds = method.paced_items if row.group == "paced" else rounds

    def sample(self) -> None:
        while True:
            run = run_once(self.row, self.contender, self.rounds)
            elapsed = run["wall_ns"] * run["entries"]
            if elapsed >= self.shortest_ns:
                return self.samples.append(run)
            self.rounds = math.ceil(self.rounds * min(50, 1.4 * self.shortest_ns / elapsed))

    def summary(self) -> dict:
        result = {
            key: statistics.median(run[key] for run in self.samples) for key in self.samples[0]
        }
        del result["entries"]
        result["spread_ns"] = [pick(run["wall_ns"] for run in self.samples) for pick in (min, max)]
        if self.row.group in ("tight", "idle"):
            # Counting and timing each entry disturb a run, so they have runs of their own.
            counted = run_once(self.row, self.contender, self.rounds // 2 + 1, "count")
            result |= {key: counted[key] for key in ("guard_calls", "wakes")}
        if self.row.problem.startswith("counter"):
            timed = run_once(self.row, self.contender, self.rounds, "longest-wait")
            result["longest_wait_ns"] = timed["longest_wait_ns"]
        return result


def measure(row: Row, contenders: tuple[str, ...], method: Method) -> dict:
    timers = [Timer(row, contender, method, 4) for contender in contenders]
    with surroundings(row.setting):
        if row.group in ("working", "transfers"):  # the contenders must get the same pieces of work
            timers[0].sample()
            timers = [Timer(row, each, method, timers[0].rounds) for each in contenders]
        for _ in range(method.runs):
            for timer in timers:
                timer.sample()
        results = {timer.contender: timer.summary() for timer in timers}
    return {"group": row.group, "ours": row.ours, "peers": row.peers, "results": results}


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
    options = parser.parse_args()
    method = QUICK if options.quick else FULL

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
        others = () if options.quick else row.others
        measured[row.name] = measure(row, row.ours + row.peers + others, method)
        print(report.details(row.name, measured[row.name]), flush=True)
        options.json.write_text(json.dumps(document) + "\n")  # an interrupted run keeps its rows
    print(summary(measured), f"\n\n{document['machine']}\nJSON: {options.json}")


if __name__ == "__main__":
    main()
