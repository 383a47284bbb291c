"""Where check mode says that a finding arose, and waits that are marked as meant."""

import os

import pytest
from support import script

PROGRAM = """\
from whenlock import *
outer, inner = Region(name="outer"), Region(0, name="inner")
def attempt(**limits):
    {call}
try:
    with outer:
        attempt(timeout=0.01, nested={nested})
except Timeout:
    pass
"""

CALLS = [
    "with inner.when(bool, **limits): pass",
    "with inner.read(bool, **limits): pass",
    "with inner.when_equal(int, 1, **limits): pass",
    "with inner.when_not_equal(int, 0, **limits): pass",
    "with inner.when_at_least(int, 1, **limits): pass",
    "with inner.when_at_most(int, -1, **limits): pass",
    "with inner: inner.wait(bool, **limits)",
    "inner.run(bool, id, **limits)",
    "inner.choose([(bool, id)], **limits)",
    "when_all([inner], bool, **limits).run(id)",
    "choose([(inner, bool, id)], **limits)",
]


def findings(source):
    done = script(source, env={**os.environ, "WHENLOCK_CHECK": "1"})
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize("call", CALLS)
def test_a_nested_wait_is_reported_with_its_place_unless_it_is_meant(call):
    report = findings(PROGRAM.format(call=call, nested=False))
    assert "while holding" in report and "(at <string>:4, from <string>:7)" in report
    assert findings(PROGRAM.format(call=call, nested=True)) == ""


def test_a_cycle_is_reported_with_the_places_of_both_orders():
    report = findings("""\
        from whenlock import Region
        a, b = Region(), Region()
        with a, b: pass
        with b, a: pass
    """)
    assert "(at <string>:3), and is now the other way round (at <string>:4)" in report


@pytest.mark.parametrize(
    "wait", ["Region().run(guard, id)", "asyncio.run(main())"], ids=["thread", "task"]
)
def test_a_guard_that_reads_something_outside_is_reported_with_its_place(wait):
    report = findings(f"""\
        import asyncio, itertools
        from whenlock import Region
        guard = lambda _, calls=itertools.count(): next(calls) > 10
        async def main(): await Region().run_async(guard, id)
        {wait}
    """)
    assert f"(at <string>:{4 if 'main' in wait else 5}" in report


GREENLETS = """\
import contextlib, gevent
from whenlock import *
a, b = Region(0, name="a"), Region(0, name="b", engine="{engine}")
def inside(outer, then):
    with outer:
        gevent.sleep(0.001)
        then()
def enter(region, guard=None, **limits):
    with contextlib.suppress(Timeout), {manager}:
        pass
def apart(*functions):
    gevent.joinall([gevent.spawn(function) for function in functions], raise_error=True)
"""


@pytest.fixture(
    params=[
        ("relay", "region.when(guard, **limits)"),
        ("relay", "when_all([region], guard, **limits)"),
        ("rem", "region.when(guard, **limits)"),
    ],
    ids=["one", "all", "rem"],
)
def among_greenlets(request):
    engine, manager = request.param
    return lambda source: findings(GREENLETS.format(engine=engine, manager=manager) + source)


@pytest.mark.parametrize("start", ["gevent.sleep(0); (lambda f: f())", "apart"])
def test_a_greenlets_cycle_is_reported(among_greenlets, start):
    report = among_greenlets(
        f"{start}(lambda: inside(a, lambda: enter(b)))\n"
        f"{start}(lambda: inside(b, lambda: enter(a)))"
    )
    assert "lock-order cycle" in report and "(at <string>:9" in report


@pytest.mark.parametrize("nested", [False, True])
def test_a_greenlets_nested_wait_is_reported_unless_it_is_meant(among_greenlets, nested):
    wait = f"enter(b, bool, timeout=0.01, nested={nested})"
    report = among_greenlets(f"apart(lambda: inside(a, lambda: {wait}))")
    assert report == "" if nested else 'while holding region "a"' in report


def test_a_greenlets_nested_wait_from_inside_is_reported(among_greenlets):
    wait = "inside(b, lambda: b.wait(bool, timeout=0.01))"
    source = f"with contextlib.suppress(Timeout): gevent.sleep(0); inside(a, lambda: {wait})"
    assert 'while holding region "a"' in among_greenlets(source)


def test_two_greenlets_of_one_thread_raise_no_false_alarm(among_greenlets):
    source = """
for held, other in (a, b), (b, a):
    with held:
        apart(lambda: enter(other), lambda: enter(other, bool, timeout=0.01))
    apart(lambda: inside(held, lambda: apart(lambda: enter(other, bool, timeout=0.01))))
"""
    assert among_greenlets(source) == ""
