"""Runs each Python block of the README in a process of its own, outside the checkout."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

readme = Path(__file__).resolve().parents[2] / "README.md"
blocks = re.findall(r"^```python\n(.*?)^```", readme.read_text(encoding="utf-8"), re.S | re.M)
assert any("whenlock" in block for block in blocks), "no example in the README uses whenlock"
with tempfile.TemporaryDirectory() as elsewhere:
    for block in blocks:
        subprocess.run([sys.executable, "-c", block], cwd=elsewhere, check=True, timeout=120)
