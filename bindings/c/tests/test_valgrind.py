"""A user's program under Helgrind and DRD, with the ordinary library."""

import os

import pytest
from toolchain import C_TESTS, attempt, build, build_c_tests, c_tests, tool

pytestmark = pytest.mark.parametrize("detector", ["helgrind", "drd"])


def valgrind(detector, *command, **more_env):
    options = (f"--tool={detector}", "--quiet", "--error-exitcode=9", "--fair-sched=yes")
    return attempt(tool("valgrind"), *options, *command, env={**os.environ, **more_env})


@pytest.mark.parametrize(("program", "test"), c_tests("ordered"))
def test_a_correct_program_gets_no_report(detector, program, test, engine):
    done = valgrind(detector, build_c_tests(program), test, engine)
    assert (done.returncode, done.stderr) == (0, "")


def test_nor_does_it_in_check_mode(detector):
    command = (build_c_tests("ordered"), "regions_inside_each_other", "relay")
    done = valgrind(detector, *command, WHENLOCK_CHECK="1")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("check", ["0", "1"])
def test_nor_does_the_cpp_header(detector, check):
    source = C_TESTS / "cpp_ordered.cc"
    program = build("cpp_ordered", "-O0", source, compiler="g++", standard="c++17")
    done = valgrind(detector, program, WHENLOCK_CHECK=check)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_real_race_is_still_reported(detector):
    program = build("racy-plain", C_TESTS / "racy.c")
    done = valgrind(detector, "--read-var-info=yes", program)
    assert done.returncode == 9 and "unprotected" in done.stderr, done.stderr
