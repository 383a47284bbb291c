"""What the compilers and check mode tell a program, and at which of its lines."""

import os
import re

import pytest
from toolchain import C_TESTS, CPP_TESTS, ROOT, attempt, build, run, tool

CHECKED = {**os.environ, "WHENLOCK_CHECK": "1"}
DIALECTS = [("gcc", "c11"), ("clang", "c99"), ("g++", "c++17"), ("clang++", "c++11")]


def path_of(source):
    return (CPP_TESTS if source.endswith(".cc") else C_TESTS) / source


def lines_with(comment, source):
    lines = path_of(source).read_text().splitlines()
    return [number for number, line in enumerate(lines, 1) if f"/* {comment} */" in line]


def language(standard):
    return "-xc++" if "++" in standard else "-xc"


def warned_lines(compiler, standard, source, *flags):
    flags = (f"-std={standard}", "-pedantic", "-Wall", "-Wextra", f"-I{ROOT}/include", *flags)
    done = attempt(tool(compiler), *flags, "-fsyntax-only", language(standard), path_of(source))
    assert done.returncode == 0, done.stderr
    places = re.findall(r"(\w+\.\w+):(\d+):\d+: warning:", done.stderr)
    assert all(name == source for name, _ in places), done.stderr
    return sorted({int(line) for _, line in places})


@pytest.mark.parametrize(("compiler", "standard"), DIALECTS)
def test_a_keyed_or_timed_wait_is_one_statement(compiler, standard):
    source = (language(standard), C_TESTS / "one_statement.c")
    run(build(f"one_statement-{compiler}", *source, compiler=compiler, standard=standard))


@pytest.mark.parametrize(("compiler", "standard"), DIALECTS)
def test_a_dropped_status_of_the_first_release_warns_only_if_asked(compiler, standard):
    always, if_asked = lines_with("always", "dropped.c"), lines_with("if asked", "dropped.c")
    assert warned_lines(compiler, standard, "dropped.c") == always
    asked = warned_lines(compiler, standard, "dropped.c", "-DWHENLOCK_WARN_UNUSED_STATUS")
    assert asked == if_asked + always


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_a_dropped_result_warns_in_cpp(compiler):
    warned = warned_lines(compiler, "c++17", "dropped.cc", "-DWHENLOCK_WARN_UNUSED_STATUS")
    assert warned == lines_with("always", "dropped.cc")


def test_clang_finds_the_mistakes_with_a_mutex_and_nothing_else():
    source = "annotated.cc"
    warned = warned_lines("clang++", "c++17", source, "-Wthread-safety")
    assert warned == lines_with("mistake", source)


@pytest.mark.parametrize(
    ("source", "compiler", "standard", "level"),
    [
        ("nested.c", "gcc", "c11", "-O2"),
        ("nested.cc", "g++", "c++17", "-O0"),
        ("nested.cc", "clang++", "c++17", "-O2"),
    ],
)
def test_a_nested_wait_is_reported_at_its_line_unless_marked(source, compiler, standard, level):
    name = f"nested-{compiler}{level}"
    program = build(name, level, path_of(source), compiler=compiler, standard=standard)
    done = attempt(program, env=CHECKED)
    assert done.returncode == 0 and ".hpp" not in done.stderr, done.stderr
    places = re.findall(rf"while holding .*\(at \S*{source}:(\d+)", done.stderr)
    assert [int(line) for line in places] == lines_with("here", source), done.stderr
    places = re.findall(rf"a guard turned true .*\(at \S*{source}:(\d+)", done.stderr)
    assert places and {int(line) for line in places} <= set(lines_with("here", source))

    done = attempt(program, "marked", env=CHECKED)
    assert done.returncode == 0 and "while holding" not in done.stderr, done.stderr
