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
