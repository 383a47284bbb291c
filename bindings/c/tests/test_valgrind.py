"""A user's program under Helgrind and DRD, with the ordinary library."""

import os

import pytest
from toolchain import C_TESTS, CPP_TESTS, attempt, build, build_c_tests, c_tests, thorough, tool

pytestmark = pytest.mark.parametrize("detector", ["helgrind", pytest.param("drd", marks=thorough)])


def valgrind(detector, *command, **more_env):
    options = (f"--tool={detector}", "--quiet", "--error-exitcode=9", "--fair-sched=yes")
    return attempt(tool("valgrind"), *options, *command, env={**os.environ, **more_env})


@pytest.mark.parametrize(("program", "test"), c_tests("ordered"))
def test_a_correct_program_gets_no_report(detector, program, test, engine):
    done = valgrind(detector, build_c_tests(program), test, engine)
    assert (done.returncode, done.stderr) == (0, "")


# Valgrind is slow to start, so these are only the tests in which threads meet most.
@thorough
@pytest.mark.parametrize(
    ("program", "test", "engine"),
    [
        ("several", "opposite_orders_never_deadlock_and_no_item_is_seen_in_transit", "rem"),
        ("several", "choosers_take_every_item_once", "rem"),
        ("waiter", "loops_on_several_threads_take_every_item", "relay"),
        ("waiter", "it_is_freed_at_any_moment_while_others_come_and_go", "relay"),
    ],
)
def test_nor_do_several_regions_or_event_loops(detector, program, test, engine):
    test_a_correct_program_gets_no_report(detector, program, test, engine)


@pytest.mark.parametrize(
    "test", [test for _, test in c_tests("posts") if "_again_" in test or "waiter" in test]
)
def test_nor_do_posts(detector, test):
    test_a_correct_program_gets_no_report(detector, "posts", test, "relay")


def test_nor_does_it_in_check_mode(detector):
    command = (build_c_tests("ordered"), "regions_inside_each_other", "relay")
    done = valgrind(detector, *command, WHENLOCK_CHECK="1")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("check", ["0", "1"])
def test_nor_does_the_cpp_header(detector, check):
    source = CPP_TESTS / "ordered.cc"
    program = build("cpp_ordered", "-O0", source, compiler="g++", standard="c++17")
    done = valgrind(detector, program, WHENLOCK_CHECK=check)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_real_race_is_still_reported(detector):
    program = build("racy-plain", C_TESTS / "racy.c")
    done = valgrind(detector, "--read-var-info=yes", program)
    assert done.returncode == 9 and "unprotected" in done.stderr, done.stderr


@thorough
def test_so_is_one_beside_several_regions_and_an_event_loop(detector):
    source = C_TESTS / "racy_several.c"
    line = source.read_text().splitlines().index("    unprotected++;") + 1
    done = valgrind(detector, build("racy_several-plain", source))
    assert done.returncode == 9 and f"racy_several.c:{line})" in done.stderr, done.stderr
