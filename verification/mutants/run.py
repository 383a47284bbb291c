"""Applies deliberate faults to a copy of the core, one at a time, and fails if one survives.

usage: run.py [PATTERN FOR THE FAULTS' NAMES]

Each fault in faults.py names the check that must catch it, and the checks must pass without any
fault. They are edits and not cargo-mutants runs, because that cannot weaken an ordering or drop one
statement.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from faults import FAULTS

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "build/mutants"


def cargo_test(program, *arguments, seconds=0, **more_env):
    # Hardly optimised, because building is most of the time. A hang is for the watchdog to find.
    env = {
        **os.environ,
        "RUSTFLAGS": "--cfg loom" * (program == "loom"),
        # With none at all, a round overflows the fixed stack of loom's first thread.
        "CARGO_PROFILE_DEV_OPT_LEVEL": "1" if program == "loom" else "0",
        "RUST_BACKTRACE": "0",
        "WATCHDOG_SECONDS": "10",
        **more_env,
    }
    command = [
        *("timeout", "-s", "KILL", str(seconds)),  # 0 is no limit
        "cargo",
        "test",
        "--locked",
        "-p",
        "whenlock",
        *(["--lib"] if program == "lib" else ["--test", program]),
        "--target-dir",
        COPY / f"target-{program}",
    ]
    return subprocess.run([*command, *arguments], cwd=COPY, env=env, capture_output=True, text=True)


def symptom(file, text, replacement, program, test):
    """What the test says with the fault in place, or None if it passes."""
    path = COPY / "rust/src" / file
    original = path.read_text()
    assert original.count(text) == 1, f"{file} has {original.count(text)} of: {text}"
    try:
        path.write_text(original.replace(text, replacement))
        built = cargo_test(program, "--no-run")
        assert built.returncode == 0, built.stderr
        # Once loom has reported a deadlock, its process can hang on the way out.
        done = cargo_test(program, test, "--", "--nocapture", seconds=90)
        found = re.search(r"panicked at .*\n(.{1,50})|(hangs)", done.stderr)
        assert found or done.returncode == 0, done.stderr
        return found and (found[1] or found[2])
    finally:
        path.write_text(original)


def main(wanted=""):
    for part in ("rust", "bindings", "bench"):
        shutil.rmtree(COPY / part, ignore_errors=True)
        shutil.copytree(ROOT / part, COPY / part, copy_function=shutil.copy)
    for file in ("Cargo.toml", "Cargo.lock"):
        shutil.copy(ROOT / file, COPY)

    survivors = 0
    faults = {name: fault for name, fault in FAULTS.items() if re.search(wanted, name)}
    for program in {fault[3] for fault in faults.values()}:
        tests = [test for *_, its_program, test in faults.values() if its_program == program]
        sound = cargo_test(program, "--", *tests, LOOM_QUICK="1")
        assert sound.returncode == 0, sound.stdout + sound.stderr
    for name, fault in faults.items():
        caught = symptom(*fault)
        survivors += not caught
        print(f"caught   {name}: {caught}" if caught else f"SURVIVED {name}", flush=True)
    print(f"{len(faults) - survivors} of {len(faults)} faults were caught")
    return survivors > 0 or not faults


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
