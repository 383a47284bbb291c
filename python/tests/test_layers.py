"""Holds the module's source to the shape that docs/architecture.md describes."""

import ast
import graphlib
import re

from toolchain import ROOT

SOURCE = ROOT / "bindings/python/src"
# From the top down.
LAYERS = ["classes", "lock", "guards", "callers", "errors", "cpython"]


def module_of(path):
    parts = path.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


CODE = {module_of(path): re.sub("//.*", "", path.read_text()) for path in SOURCE.rglob("*.rs")}


def paths(words, path):
    """Every path that the next of `words` spell, as in `a::{b, c::d}`, and then the word after."""
    word = next(words)
    if word == "{":
        found, after = [], ","
        while after == ",":
            more, after = paths(words, path)
            found += more
        return found, next(words)
    if word == "}":  # after a trailing comma
        return [], word
    path = {"crate": (), "super": path[:-1], "self": path}.get(word, (*path, word))
    after = next(words)
    return paths(words, path) if after == "::" else ([path], after)


def imports(module):
    """The files that it names. A folder's own file also depends on what is in it."""
    named = {other for other in CODE if other[: len(module)] == module}
    for start in re.finditer(r"(?<!::)\b(crate|super)::", CODE[module]):
        words = iter(re.findall(r"\w+|::|\S", CODE[module][start.start() :]))
        for path in paths(words, module)[0]:
            named.add(max((it for it in CODE if path[: len(it)] == it), key=len))
    return named - {module}


def test_a_file_imports_only_its_own_layer_and_those_below():
    steps = [
        (LAYERS.index(other[0]) - LAYERS.index(module[0]), module, other)
        for module in CODE
        for other in imports(module)
        if module
    ]
    assert [step for step in steps if step[0] < 0] == []
    assert sum(step[0] > 0 for step in steps) > 50, "the imports were not found"


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: imports(module) for module in CODE}).prepare()


def test_every_library_has_a_file_with_the_same_functions():
    table = CODE["callers", "libraries"]
    rows = re.findall(r'file: "whenlock\.(\w+)", switches: (\w+)', table)
    assert len(rows) >= 3
    for name, switches in rows:
        tree = ast.parse((ROOT / f"python/whenlock/{name}.py").read_text())
        functions = [
            it.name for it in tree.body if isinstance(it, ast.FunctionDef | ast.AsyncFunctionDef)
        ]
        has_finish = switches != "true" and name != "_asyncio"
        expected = ["running", "wakeups", "nap", "first_stands"] + ["finish"] * has_finish
        assert [it for it in functions if not it.startswith("_")] == expected
