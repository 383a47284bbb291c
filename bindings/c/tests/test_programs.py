"""Builds the C test programs and the examples against the shared library, and runs them."""

import os

import pytest
from toolchain import ROOT, attempt, build, build_c_tests, c_tests, run

CHECKED = {**os.environ, "WHENLOCK_CHECK": "1"}


@pytest.mark.parametrize(
    ("program", "test"),
    c_tests("api", "stress", "options", "hazards", "holds", "groups", "costs", "several"),
)
def test_c(program, test, engine):
    run(build_c_tests(program), test, engine)


@pytest.mark.parametrize(("program", "test"), c_tests("processes", "fields"))
def test_shared_regions(program, test):
    run(build_c_tests(program), test, "relay")


@pytest.mark.parametrize(("program", "test"), c_tests("waiter"))
def test_event_loops(program, test):
    run(build_c_tests(program), test, "relay")


@pytest.mark.parametrize(("program", "test"), c_tests("turns"))
def test_whose_turn_it_is(program, test):
    run(build_c_tests(program), test, "relay")


@pytest.mark.parametrize(("program", "test"), c_tests("posts"))
@pytest.mark.parametrize("check", ["0", "1"])
def test_posts(program, test, check):
    done = attempt(build_c_tests(program), test, "relay", env={**CHECKED, "WHENLOCK_CHECK": check})
    report = 'whenlock: a posted body broke the invariant of region "stock"\n'
    assert (done.returncode, done.stderr) == (0, report if "invariant" in test else "")


@pytest.mark.parametrize(("program", "test"), c_tests("systems"))
def test_shared_regions_on_other_systems(program, test):
    done = attempt(build_c_tests(program), test, "relay")
    if done.returncode == 77:
        pytest.skip("this user may not make namespaces")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("program", "test"),
    [("stress", "every_scenario_with_random_timeouts"), *c_tests("options", "several")],
)
def test_check_mode_has_nothing_to_say_of_correct_programs(program, test, engine):
    done = attempt(build_c_tests(program), test, engine, env=CHECKED)
    assert done.returncode == 0 and "whenlock:" not in done.stderr, done.stderr


REPORTS = {
    "reads_outside_state": "whenlock: a guard turned true",
    "part_of_a_cycle": "whenlock: lock-order cycle",
    "inside_another_region": "whenlock: waiting on a guard",
}


@pytest.mark.parametrize(("program", "test"), c_tests("mistakes"))
def test_check_mode_reports_mistakes(program, test, engine):
    (report,) = [report for ending, report in REPORTS.items() if test.endswith(ending)]
    done = attempt(build_c_tests(program), test, engine, env=CHECKED)
    assert done.returncode == 0 and done.stderr.startswith(report), done.stderr


@pytest.mark.parametrize("source", sorted(ROOT.glob("c-examples/*.c")), ids=lambda path: path.stem)
def test_example(source):
    assert run(build(source.stem, source)).strip()
