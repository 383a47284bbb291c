"""Greenlets as callers. A hub lasts as long as its thread, so each case gets its own process."""

import re
import sys
from pathlib import Path

import pytest
from support import script
from toolchain import attempt

CASES = Path(__file__).with_name("gevent_cases.py")


@pytest.mark.parametrize("patching", ["plain", "patched"])
@pytest.mark.parametrize("case", re.findall(r"^def case_(\w+)", CASES.read_text(), re.M))
def test_greenlets(case, patching):
    command = ["-m", "gevent.monkey"] if patching == "patched" else []
    done = attempt(sys.executable, *command, CASES, case, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, f"{patching}\n", "")


@pytest.mark.parametrize("enter", ["with region: body()", "region.run(None, body)"])
def test_a_hold_from_before_the_hub_becomes_the_main_greenlets(enter):
    done = script(f"""
        from whenlock import Region
        region, others = Region(7), []
        region.run(None, id)
        import gevent

        def body(*_):
            others.append(gevent.spawn(region.run, None, str))
            while not region.waiting and not others[0].dead:
                gevent.sleep(0)
            print(region.state, gevent.spawn(lambda: region.held_by_me).get())

        {enter}
        print(others[0].get(), region.held)
    """)
    assert (done.stdout, done.stderr) == ("7 False\n7 False\n", "")


def test_importing_gevent_makes_no_hub():
    done = script("""
        import gevent.hub
        from whenlock import CancelToken, Region
        Region().run(None, id), CancelToken().wait(0.001)
        print(gevent.hub._get_hub())
    """)
    assert (done.stdout, done.stderr) == ("None\n", "")


def test_the_interpreter_exits_while_greenlets_wait_and_hold():
    done = script("""
        import gevent
        from whenlock import Region
        empty, held = Region(0), Region(60)
        gevent.spawn(empty.run, bool, id), gevent.spawn(held.run, None, gevent.sleep)
        while not (empty.waiting and held.held):
            gevent.sleep(0)
    """)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("before", ["pass", "gevent.sleep(0); region.run(None, id)"])
def test_a_region_works_while_gevent_is_imported_and_while_it_is_torn_down(before):
    done = script(f"""
        import os, sys
        from whenlock import Region
        region = Region(b"in ")

        class Spy:
            def find_spec(self, name, *_):
                if "gevent.hub" in sys.modules:
                    sys.meta_path.remove(self)
                    self.__del__()

            def __del__(self, region=region, write=os.write):
                with region as text:
                    write(1, text)

        sys.spy = Spy()
        sys.meta_path.insert(0, sys.spy)
        import gevent
        {before}
    """)
    assert (done.stdout, done.stderr) == ("in in ", "")
