"""A short form of `make soak-kills`."""

import sys
from pathlib import Path

from toolchain import build, run

HERE = Path(__file__).parent


def test_random_kills_among_c_and_python_processes():
    worker = build("kills-worker", HERE / "worker.c")
    assert "300 kills" in run(sys.executable, HERE / "soak.py", worker, 300)
