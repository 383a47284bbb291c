"""An older commit beside the present one. Each runs its own build of the benchmark's programs."""

import json
import subprocess
from pathlib import Path
from statistics import geometric_mean

from report import table
from rows import Row

LIST_ROWS = "import json, rows; print(json.dumps([vars(r) for r in rows.all_rows()], default=str))"


def old(form: str) -> str:
    """The name under which the older commit's results for that form are kept."""
    return f"{form} (old)"


def rows_of(tree: Path) -> dict[str, Row]:
    """The rows of the benchmark in `tree`, where it has been built."""
    command = [tree.resolve() / "build/venv/bin/python", "-c", LIST_ROWS]
    listed = subprocess.run(command, cwd=tree / "bench", stdout=subprocess.PIPE, check=True)
    return {fields["name"]: Row(**fields) for fields in json.loads(listed.stdout)}


def common_forms(row: Row, older: Row | None) -> list[str]:
    return [form for form in row.ours if older and form in (*older.ours, *older.others)]


def changes(rows: dict) -> str:
    """The geometric mean of new over old, for each family of rows and each form in it."""
    families = {}
    for name, row in rows.items():
        for form in row["ours"]:
            if before := row["results"].get(old(form)):
                after = row["results"][form]
                ratios = {key: after[key] / before[key] for key in ("wall_ns", "cpu_ns")}
                families.setdefault(f"{row['group']}, {form}", {})[name] = ratios

    def cells(family: dict, key: str) -> list[str]:
        ratios = {name: each[key] for name, each in family.items()}
        worst = max(ratios, key=ratios.__getitem__)
        return [f"{geometric_mean(ratios.values()):.3f}", f"{worst} {ratios[worst]:.2f}"]

    return table(
        ["new over old: less is better", "rows", "time", "at worst", "CPU", "at worst"],
        [
            [title, str(len(family)), *cells(family, "wall_ns"), *cells(family, "cpu_ns")]
            for title, family in families.items()
        ],
    )
