"""Looking in, the invariant, and check mode."""

import os
import textwrap
import threading

import pytest
from support import identity, is_free, put, script, spawn, waiter
from whenlock import InvariantError, Region, SharedRegion


def test_a_dump_names_threads_and_quotes_guards(engine):
    region = Region(0, engine=engine, name="jobs")

    def wait():
        threading.current_thread().name = "the consumer"
        region.run(lambda count: count > 41, identity)

    waiter(region, wait)
    with region:
        assert region.held and region.held_by_me and not spawn(lambda: region.held_by_me).result()
        heading, line = spawn(region.dump).result().splitlines()
        region.close()
    assert heading == f'region "jobs" ({engine}): held by thread "MainThread", 1 waiting'
    assert 'thread "the consumer" has waited' in line
    assert __file__ in line and "lambda count: count > 41" in line
    assert region.name == "jobs" and "jobs" in repr(region)


def test_a_name_stays_text_wherever_python_formats_it():
    unruly = "a\nb\x1b[2J\x85\u2028\udc80"
    label = unruly[:-1]  # a region's or a class's name has no lone surrogate

    class Guard:
        def __call__(self, state):
            return state

        def __repr__(self):
            return unruly

    class Unprintable(Guard):
        def __repr__(self):
            raise ValueError(unruly)

    def wait(guard):
        threading.current_thread().name = unruly
        region.run(guard, identity)

    region = Region(0)
    guards = [Guard(), Unprintable(), eval(compile("lambda n: n", unruly, "eval"))]
    waiters = [waiter(region, wait, guard) for guard in guards]
    texts = region.dump().split("\n")[1:-1]
    assert len(texts) == len(guards)
    put(region, 1)
    assert [each.result() for each in waiters] == [None] * len(guards)

    texts += [repr(Region(name=label)), repr(SharedRegion(1, name=f"{label}{os.getpid()}"))]
    odd = type(label, (), {})()
    for mistake in [
        lambda: region.when(odd),
        lambda: region.when(timeout=odd),
        lambda: region.when(token=odd),
        lambda: region.when(**{label: 1}),
        lambda: region.when_equal(id, odd),
        lambda: Region.adopt(odd),
        lambda: Region(engine=label),
        lambda: SharedRegion.open(label),
        lambda: SharedRegion.open(f"{label}/"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError)) as raised:
            mistake()
        texts.append(str(raised.value))
    for text in texts:
        assert text.isprintable() and "a\\nb" in text


def test_counters_are_opt_in(engine):
    assert Region(engine=engine).counters is None
    region = Region(1, engine=engine, counters=True)
    region.run(identity, identity)
    with pytest.raises(TimeoutError):
        region.run(lambda n: n < 0, identity, timeout=0.01)
    assert region.counters["entries"] == 1
    assert region.counters["sleeps"] >= 1 and region.counters["guard_calls"] >= 2


def test_a_false_invariant_is_raised_by_the_exit_and_the_region_is_left(engine):
    region = Region(1, engine=engine, invariant=lambda n: 1 / n > 0)
    with pytest.raises(InvariantError):
        put(region, -1)
    with pytest.raises(ZeroDivisionError):
        put(region, 0)
    with region:
        with pytest.raises(ZeroDivisionError):
            region.wait(identity)
        region.state = 2
    assert is_free(region)


PRELUDE = """
import sys, threading, time
from whenlock import Region
a, b, c = (Region(0, engine=sys.argv[1], name=name) for name in "abc")
"""

MISTAKES = {
    "a flag outside the region": (
        """
        stop = threading.Event()
        worker = threading.Thread(target=a.run, args=(lambda _: stop.is_set(), id))
        worker.start()
        while not a.waiting:
            time.sleep(0.001)
        stop.set()
        worker.join()
        """,
        'a guard turned true while no body ran in region "a"',
    ),
    "the clock in a task's guard": (
        """
        import asyncio
        looks = []
        def is_late(_):
            looks.append(time.monotonic())
            return looks[-1] > looks[0] + 0.01
        asyncio.run(Region(name="t").run_async(is_late, id))
        """,
        'a guard turned true while no body ran in region "t"',
    ),
    "a cycle of three": (
        """
        for outer, inner in [(a, b), (b, c), (c, a)]:
            with outer, inner:
                pass
        """,
        'entering region "a" from inside region "c", '
        'but the order has also been region "a", then region "b", then region "c"',
    ),
    "a wait inside another region": (
        """
        with a:
            try:
                b.run(bool, id, timeout=0.01)
            except TimeoutError:
                pass
        """,
        'waiting on a guard of region "b" while holding region "a"',
    ),
}


def checked(source, engine, check="1"):
    done = script(
        PRELUDE + textwrap.dedent(source), engine, env={**os.environ, "WHENLOCK_CHECK": check}
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize("mistake", MISTAKES)
def test_check_mode_reports_a_mistake_once_with_the_regions_names(engine, mistake):
    source, report = MISTAKES[mistake]
    [line] = checked(source, engine).splitlines()
    assert line.startswith("whenlock: ") and report in line


def test_check_mode_is_off_unless_asked_for(engine):
    assert checked(MISTAKES["a cycle of three"][0], engine, check="0") == ""


def test_check_mode_accepts_tries_and_regions_that_reuse_an_address(engine):
    source = """
        with a, b:
            pass
        with b, a.when(timeout=0):
            pass
        for turn in range(100):
            short_lived = Region()
            first, second = (a, short_lived) if turn % 2 else (short_lived, a)
            with first, second:
                pass
            del short_lived, first, second
        """
    assert checked(source, engine) == ""
