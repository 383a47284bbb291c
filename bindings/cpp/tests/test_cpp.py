"""whenlock.hpp, as gcc and clang build it."""

import os
import re
import signal

import pytest
from toolchain import BUILD, CPP_TESTS, ROOT, SCENARIOS, SHARED, attempt, build, run, thorough, tool

UNCHECKED = {**os.environ, "WHENLOCK_CHECK": "0"}
CHECKED = {**os.environ, "WHENLOCK_CHECK": "1"}


def program(source, *flags, compiler="g++", standard="c++17", link=SHARED, suffix=""):
    support = build("measure.o", "-c", SCENARIOS / "measure.c", link=())
    arguments = (*flags, f"-I{SCENARIOS}", CPP_TESTS / f"{source}.cc", support)
    name = f"cpp-{source}-{compiler}-{standard}{suffix}"
    return build(name, *arguments, compiler=compiler, standard=standard, link=link)


def diagnostics(compiler, source, *flags):
    return attempt(tool(compiler), "-std=c++17", "-Wall", f"-I{ROOT}/include", *flags, source)


@pytest.mark.parametrize(
    ("compiler", "standard", "flags"),
    [
        ("g++", "c++17", "-fno-exceptions -O0"),
        ("g++", "c++20", "-O1"),
        ("clang++", "c++17", "-O0"),
        ("clang++", "c++20", "-fno-exceptions -O0"),
    ],
)
def test_the_calls(compiler, standard, flags):
    run(program("calls", *flags.split(), compiler=compiler, standard=standard), env=UNCHECKED)


@pytest.mark.parametrize(
    ("compiler", "standard", "flags"),
    [("g++", "c++20", "-fsanitize=address"), ("clang++", "c++17", "-fno-exceptions")],
)
def test_several_regions_and_event_loops(compiler, standard, flags):
    if "sanitize" in flags and not os.environ.get("THOROUGH"):
        flags = "-fexceptions"
    built = program("several", "-O0", flags, compiler=compiler, standard=standard)
    run("setarch", "-R", built, env=UNCHECKED)


@pytest.mark.parametrize(
    ("compiler", "standard", "flags"),
    [("g++", "c++17", "-fno-exceptions"), ("clang++", "c++20", "-fexceptions")],
)
def test_whose_turn_it_is(compiler, standard, flags):
    run(program("turns", "-O0", flags, compiler=compiler, standard=standard), env=UNCHECKED)


@pytest.mark.parametrize(
    ("compiler", "standard", "flags"),
    [("g++", "c++20", "-fsanitize=thread"), ("clang++", "c++17", "-fno-exceptions")],
)
def test_posts(compiler, standard, flags):
    built = program("posts", "-O0", flags, compiler=compiler, standard=standard)
    run("setarch", "-R", built)
    misuses = {"rem": "cannot do that"} | ({"throw": "from a post"} if compiler == "g++" else {})
    for misuse, message in misuses.items():
        done = attempt("setarch", "-R", built, misuse)
        assert done.returncode == -signal.SIGABRT and message in done.stderr


@pytest.mark.parametrize(("compiler", "standard"), [("g++", "c++17"), ("clang++", "c++20")])
def test_a_key_and_its_target_compare_as_their_types_do(compiler, standard):
    run(program("keys", "-O0", compiler=compiler, standard=standard))


@pytest.fixture(
    scope="module",
    params=[("g++", "c++20", "-O0"), ("clang++", "c++17", "-O0", "-fno-exceptions")],
    ids=lambda param: param[0],
)
def mutex(request):
    compiler, standard, *flags = request.param
    return program("mutex", *flags, compiler=compiler, standard=standard)


def test_the_mutex(mutex):
    run(mutex, env=UNCHECKED)


@thorough
@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_the_mutex_under_sanitizers(sanitizer):
    flags = (f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all")
    run("setarch", "-R", program("mutex", *flags, suffix=f"-{sanitizer}"), env=UNCHECKED)


def test_a_static_mutex_works_until_the_process_ends(mutex):
    done = attempt(mutex, "exit")
    assert (done.returncode, done.stdout, done.stderr) == (7, "still usable\n", "")


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("unlock", "unlock: this thread does not hold"),
        ("lock_twice", "already holds"),
        ("assert_held", "assert_held: this thread does not hold"),
        ("assert_held_by_a_reader", "only shares"),
        ("assert_held_shared", "assert_held_shared: this thread does not hold"),
    ],
)
def test_misuse_of_a_mutex_says_what_it_was(mutex, scenario, message):
    done = attempt(mutex, scenario)
    assert done.returncode == -signal.SIGABRT and message in done.stderr


def test_what_would_be_ignored_draws_a_diagnostic(tmp_path):
    (tmp_path / "wrong.cc").write_text("""
        #include <whenlock.hpp>
        void wrong(whenlock::region<int> &r, whenlock::cancel_token &a, whenlock::cancel_token &b) {
            (void)r.enter({a, b});
            (void)r.when(whenlock::at_least([](int n) { return n; }, std::chrono::seconds(1)));
            (void)r.when(whenlock::equal([&r](int n) { return n; }, 1));
            whenlock::mutex().lock_when([](int n) { return n > 0; });
        }""")
    said = diagnostics("g++", tmp_path / "wrong.cc", "-fsyntax-only").stderr
    assert "only the last token" in said and "cannot be compared" in said
    assert "captures nothing" in said and "take no argument" in said


def test_the_header_suits_msvc_and_windows_h(tmp_path):
    header = "".join(path.read_text() for path in ROOT.glob("include/*.hpp"))
    (tmp_path / "first.h").write_text(
        "\n".join(re.findall(r"^#include <\w+>", header, re.M))
        + "\n#undef __cplusplus\n#define __cplusplus 199711L\n"
    )
    if os.uname().machine != "x86_64":
        pytest.skip("only x86-64 can narrow its long double")
    flags = ("-w", "-O0", "-mlong-double-64", "-include", tmp_path / "first.h")
    run(program("portable", *flags, standard="c++20"))


# Whether the state of the static region is destroyed, where that does not depend on timing.
EXITS = {
    "held_by_the_exiting_thread": True,
    "exit_from_a_body_on_another_thread": True,
    "read_by_the_exiting_thread": False,
    "held_by_another_thread": False,
    "waited_for": None,
    "entered_again_and_again": None,
    "entered_after_its_destructor": True,
    "joined_while_it_loops": None,
    "joined_while_it_waits": None,
    "joined_while_it_waits_from_inside": None,
    "joined_and_tests_its_entry": True,
    "joined_and_trusts_its_entry": True,
    "joined_and_catches": True,
    "reset_again_and_again": False,
    "chosen_among_others": None,
    "idle": True,
    "closed": True,
    "a_token_with_a_waiter_and_a_child": False,
}


@pytest.fixture(
    scope="module", params=["dynamic", "at a fixed address", "static, on an older libc"]
)
def exiting(request, tmp_path_factory):
    if request.param == "dynamic":
        return program("exit", "-O0")
    if request.param == "at a fixed address":
        return program("exit", "-fno-pie", "-no-pie", "-fno-exceptions", suffix="-fixed")
    older = tmp_path_factory.mktemp("older") / "older.h"
    older.write_text("#include <dlfcn.h>\n#undef DLFO_STRUCT_HAS_EH_DBASE\n")
    link = (BUILD / "lib/libwhenlock.a", "-static")
    return program("exit", "-O0", "-include", older, compiler="clang++", link=link)


@pytest.mark.parametrize("scenario", EXITS)
def test_exit_keeps_its_status_and_its_output(exiting, scenario, engine):
    done = attempt(exiting, scenario, engine, env=UNCHECKED)
    assert (done.returncode, done.stderr) == (7, "")
    assert done.stdout in ("result\n", "result\njournal closed\n")
    assert EXITS[scenario] in (None, "journal" in done.stdout)


@pytest.mark.parametrize(
    "scenario", ["idle", "joined_and_tests_its_entry", "joined_and_trusts_its_entry"]
)
def test_check_mode_changes_nothing_at_exit(exiting, scenario):
    done = attempt(exiting, scenario, "relay", env=CHECKED)
    assert (done.returncode, done.stdout, done.stderr) == (7, "result\njournal closed\n", "")


@pytest.mark.parametrize(
    "scenario", ["watched_by_a_static_waiter", "exit_from_a_static_waiters_guard"]
)
def test_exit_withdraws_or_spares_a_static_waiter(exiting, scenario):
    done = attempt(exiting, scenario, "relay", env=UNCHECKED)
    assert (done.returncode, done.stdout, done.stderr) == (7, "result\njournal closed\n", "")


def test_thread_sanitizer_is_not_left_waiting_for_a_late_thread():
    sanitized = program("exit", "-O0", "-fsanitize=thread", suffix="-tsan")
    done = attempt(sanitized, "joined_and_trusts_its_entry", "relay")
    assert done.returncode == -signal.SIGABRT and "closed" in done.stderr


def test_a_region_in_a_static_optional_frees_its_settings():
    leaks = ("--quiet", "--leak-check=full", "--show-leak-kinds=definite")
    scenario = (program("exit", "-O0"), "reset_again_and_again", "relay")
    done = attempt(tool("valgrind"), *leaks, *scenario)
    assert (done.returncode, done.stderr) == (7, "")


@pytest.mark.parametrize(
    "scenario",
    [
        "an_automatic_region",
        "a_heap_region",
        "an_automatic_token",
        "a_static_optional_region",
        "a_static_optional_token",
    ],
)
def test_destroying_anything_else_that_is_in_use_aborts(exiting, scenario, engine):
    done = attempt(exiting, scenario, engine)
    assert done.returncode == -signal.SIGABRT and "in use" in done.stderr


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_a_reference_that_outlives_a_temporary_hold_draws_a_warning(compiler):
    source = CPP_TESTS / "dangling.cc"
    lines = source.read_text().splitlines()
    done = diagnostics(compiler, source, "-Wextra", "-O2", "-S", "-o", "-")
    assert done.returncode == 0, done.stderr
    numbers = {int(number) for number in re.findall(r"dangling\.cc:(\d+)", done.stderr)}
    warned = set(re.findall(r"void (\w+)", "".join(lines[number - 1] for number in numbers)))
    wrong = set(re.findall(r"void (wrong_\w+)", "".join(lines)))
    unseen = {"wrong_arrow"} if compiler == "clang++" else {"wrong_part", "wrong_element"}
    assert warned == wrong - unseen
    assert all("-Wdangling" in line for line in done.stderr.splitlines() if "warning:" in line)


@pytest.fixture(scope="module", params=["g++", "clang++"])
def untested(request):
    return program("untested", "-O0", compiler=request.param)


@pytest.mark.parametrize(
    "scenario",
    [
        *("closed", "read", "timed_out", "entered_twice", "left_early", "moved"),
        *("outlives_its_region", "joint", "pending"),
    ],
)
def test_check_mode_reports_a_failed_entry_that_is_never_tested(untested, scenario):
    done = attempt(untested, scenario, env=CHECKED)
    assert done.returncode == 0
    assert re.fullmatch(r"whenlock: an entry to region 0x\w+ failed .*\n", done.stderr)
    assert attempt(untested, scenario, env=UNCHECKED).stderr == ""


def test_check_mode_accepts_failures_that_are_tested_or_discarded(untested):
    done = attempt(untested, "correct", env=CHECKED)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", ["jobs\n\x1b[2J\r\x7f\x9b\u2028%s", "jobs" + "\n" * 500])
def test_a_name_stays_text_in_a_report(untested, name):
    said = attempt(untested, "outlives_its_region", name, env=CHECKED).stderr
    assert re.fullmatch(r'whenlock: an entry to region "jobs\\x0a[ -~]*closed\n', said)
