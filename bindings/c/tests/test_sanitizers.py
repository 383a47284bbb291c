"""The C tests under ThreadSanitizer and AddressSanitizer."""

import functools
import os
import re

import pytest
from toolchain import BUILD, C_TESTS, ROOT, attempt, build, build_c_tests, c_tests, run, thorough

FREEING = [("hazards", test) for _, test in c_tests("hazards") if "free" in test]
STRESS = [pytest.param(*test, marks=thorough) for test in c_tests("stress")]
TESTS = [*STRESS, *c_tests("options"), *FREEING]
# Half the regions of several.c are on relay in any case, and a waiter needs relay.
COMPOSING = c_tests("several", "waiter")
ENGINE_OF = {"several": "rem", "waiter": "relay"}
STRICT = {
    **os.environ,
    "TSAN_OPTIONS": "halt_on_error=1",
    "ASAN_OPTIONS": "detect_stack_use_after_return=1",
}


def sanitized(program, *arguments):
    # These runtimes need less address space randomisation than newer kernels have.
    return attempt("setarch", "-R", program, *arguments, env=STRICT)


@functools.cache
def instrumented(sanitizer):
    """A static library whose Rust code is instrumented, with its debug assertions on."""
    host = re.search(r"host: (\S+)", run("rustc", "-vV"))[1]
    flags = f"-Zsanitizer={sanitizer} -Cunsafe-allow-abi-mismatch=sanitizer --cfg instrumented"
    env = {**os.environ, "RUSTC_BOOTSTRAP": "1", "RUSTFLAGS": flags}
    target = ["--target", host, "--target-dir", BUILD / sanitizer]
    crate = ["-p", "whenlock-c", "--crate-type", "staticlib", "--profile", "checked"]
    run("cargo", "rustc", "--locked", *crate, *target, env=env, cwd=ROOT)
    library = BUILD / sanitizer / host / "checked/libwhenlock_c.a"
    link = (C_TESTS / "tsan_shim.c", library, "-ldl", "-lm")
    if sanitizer != "thread":
        return link
    contended = re.search(r"\w+5Mutex14lock_contended\w*", run("nm", "-u", library))[0]
    wraps = f"-Wl,--wrap=__tsan_atomic64_fetch_sub,--wrap={contended}"
    return (*link, wraps, f'-DLOCK_CONTENDED="{contended}"')


@pytest.mark.parametrize(("program", "test"), TESTS)
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_with_the_rust_code_instrumented(sanitizer, program, test, engine):
    link = instrumented(sanitizer)
    built = build_c_tests(
        program, f"-fsanitize={sanitizer}", suffix=f"-{sanitizer}", compiler="gcc", link=link
    )
    done = sanitized(built, test, engine)
    assert done.returncode == 0, done.stderr


@thorough
@pytest.mark.parametrize(("program", "test"), COMPOSING)
@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_composing_with_the_rust_code_instrumented(sanitizer, program, test):
    test_with_the_rust_code_instrumented(sanitizer, program, test, ENGINE_OF[program])


@pytest.mark.parametrize(
    ("program", "test"),
    [
        pytest.param("stress", "every_scenario_with_random_timeouts", marks=thorough),
        *c_tests("options"),
    ],
)
def test_a_users_sanitized_program_gets_no_false_report_from_the_ordinary_library(
    program, test, engine
):
    done = sanitized(
        build_c_tests(program, "-fsanitize=thread", suffix="-user", compiler="gcc"), test, engine
    )
    assert done.returncode == 0, done.stderr


@thorough
@pytest.mark.parametrize(("program", "test"), COMPOSING)
def test_nor_does_one_that_composes_regions(program, test):
    test_a_users_sanitized_program_gets_no_false_report_from_the_ordinary_library(
        program, test, ENGINE_OF[program]
    )


@pytest.mark.parametrize("test", [test for _, test in c_tests("posts") if "room" in test])
def test_posts_under_each_sanitizer(test):
    for sanitizer in ("thread", "address"):
        test_with_the_rust_code_instrumented(sanitizer, "posts", test, "relay")
    test_a_users_sanitized_program_gets_no_false_report_from_the_ordinary_library(
        "posts", test, "relay"
    )


@pytest.mark.parametrize(
    "name", ["racy", "racy_readers", pytest.param("racy_several", marks=thorough)]
)
def test_a_users_real_race_is_still_reported(name):
    done = sanitized(build(name, "-fsanitize=thread", C_TESTS / f"{name}.c", compiler="gcc"))
    assert "data race" in done.stderr and "unprotected" in done.stderr
