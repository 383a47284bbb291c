"""Building and running native programs from a test."""

import functools
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
C_TESTS = ROOT / "bindings/c/tests"
CPP_TESTS = ROOT / "bindings/cpp/tests"
SCENARIOS = ROOT / "bench/native"

CC = os.environ.get("CC", "cc")
CXX = os.environ.get("CXX", "c++")
WARNINGS = ("-Wall", "-Wextra", "-Werror")
SHARED = (f"-L{BUILD}/lib", "-lwhenlock", f"-Wl,-rpath,{BUILD}/lib")

# For a slow test, which CI runs and a plain `make test` does not.
thorough = pytest.mark.skipif(not os.environ.get("THOROUGH"), reason="THOROUGH is not set")


def tool(name):
    """The name of a tool that not every machine has. CI must have them all."""
    if not shutil.which(name) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    return name


def attempt(*command, timeout=280, **options):
    words = [str(word) for word in command]
    return subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)


def run(*command, **options):
    """The output of a command that must succeed."""
    done = attempt(*command, **options)
    assert done.returncode == 0, f"{done.args} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


@functools.cache
def build(name, *arguments, compiler=CC, standard="c11", link=SHARED):
    output = BUILD / "tests" / name
    output.parent.mkdir(parents=True, exist_ok=True)
    flags = [f"-std={standard}", "-pedantic", *WARNINGS, "-O1", "-g", "-pthread"]
    # Another part of `make test` may be running the same program, so it is replaced in one step.
    draft = output.with_name(f"{name}.{os.getpid()}")
    run(tool(compiler), *flags, f"-I{ROOT}/include", *arguments, *link, "-o", draft)
    return draft.replace(output)


def cmake_build(source, tree, *options):
    """Configures and builds a CMake project. Cargo reuses what it has built for `make`."""
    env = {"CARGO_TARGET_DIR": str(ROOT / "target"), **os.environ}
    run(tool("cmake"), "-S", source, "-B", tree, *options)
    run("cmake", "--build", tree, env=env)


def build_c_tests(program, *flags, suffix="", **options):
    sources = [C_TESTS / f"{program}.c", C_TESTS / "harness.c", *SCENARIOS.glob("*.c")]
    return build(program + suffix, f"-I{SCENARIOS}", *flags, *sources, **options)


def c_tests(*programs):
    """(program, test) for every test in those C programs."""
    sources = {program: (C_TESTS / f"{program}.c").read_text() for program in programs}
    return [
        (program, test)
        for program, text in sources.items()
        for test in re.findall(r"\bTEST\((\w+)\)", text)
    ]
