"""Where a post runs, what it keeps alive, and where its errors go."""

import asyncio
import ctypes
import functools
import gc
import itertools
import os
import signal
import sys
import threading
import weakref

import pytest
from support import identity, in_child, recipe_pool, script, spawn, waiter
from test_native import Buffer
from toolchain import ROOT, build
from whenlock import (
    Closed,
    Deadlock,
    InvariantError,
    Region,
    SharedRegion,
    Unsupported,
    choose,
    when_all,
)

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")


@pytest.fixture
def unraisable(monkeypatch):
    kinds = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: kinds.append(report.exc_type))
    return kinds


@pytest.fixture(scope="module")
def library():
    return str(build("libposts.so", "-shared", "-fPIC", ROOT / "python/tests/mixed.c"))


def raising(kind):
    def body(_):
        raise kind

    return body


class Service:
    async def stop(self, state=None):
        pass


@pytest.mark.parametrize(
    "body", [None, Service.stop, Service().stop, functools.partial(Service.stop)]
)
def test_a_body_that_could_not_run_is_refused(body):
    with pytest.raises(TypeError, match="body"):
        Region().post(body)


@pytest.mark.parametrize(
    "make",
    [lambda: Region(engine="rem"), pytest.param(lambda: SharedRegion(8), marks=needs_linux)],
)
def test_the_other_engines_drain_but_take_no_posts(make):
    region = make()
    with pytest.raises(Unsupported, match="no posts"):
        region.post(print)
    with pytest.raises(TypeError):
        region.close(True)
    sleeper = waiter(region, region.run, lambda _: False, id)
    region.close(drain=True)
    assert isinstance(sleeper.exception(), Closed) and region.closed
    assert region.run(lambda _: True, lambda _: "in") == "in"
    with pytest.raises(Closed):
        region.run(lambda _: False, id)


def test_errors_reach_neither_the_poster_nor_the_leaver(unraisable):
    region = Region([], invariant=lambda log: not log)
    region.post(raising(KeyError))
    with pytest.raises(OSError) as leavers, region:
        for body in (raising(KeyError), lambda log: log.append(0), list.clear):
            region.post(body)
        region.post(lambda _: region.run(None, id))
        raise OSError
    assert unraisable == [KeyError, KeyError, InvariantError, Deadlock]
    assert leavers.value.__context__ is None


def test_a_post_does_not_take_what_the_leavers_invariant_raised(unraisable):
    region = Region(1, invariant=lambda n: 1 / n > 0)
    with pytest.raises(ZeroDivisionError), region:
        region.state = 0
        region.post(lambda _: setattr(region, "state", -1))
    assert unraisable == [InvariantError]


def test_a_posted_body_cannot_wait_or_leave(unraisable):
    region = Region(0)
    region.post(lambda _: region.wait(bool))
    region.post(lambda _: region.__exit__(None, None, None))
    assert [issubclass(kind, RuntimeError) for kind in unraisable] == [True, True]
    assert not region.held


def test_a_guard_can_post_but_still_cannot_change_the_state():
    region = Region([])
    once = [lambda log: log.append("posted")]
    assert region.run(lambda log: (once and region.post(once.pop())) or log, list) == ["posted"]
    with pytest.raises(RuntimeError, match="a guard must not"):
        region.run(lambda _: setattr(region, "state", 0), id)


def test_an_interrupt_in_a_body_is_raised_once_the_other_posts_have_run():
    region, other = Region([]), Region()
    with pytest.raises(KeyboardInterrupt):
        region.post(lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), region:
        region.post(lambda _: signal.raise_signal(signal.SIGINT))
        region.post(lambda log: other.run(None, id) and log.append("ran"))
    assert region.run(None, identity) == ["ran"]


@needs_linux
def test_a_signal_that_came_before_a_body_does_not_stop_it():
    region = Region(signal.SIGINT.value)
    with pytest.raises(KeyboardInterrupt), region:
        region.post(getattr(ctypes.CDLL(None), "raise"))
        region.post(lambda _: setattr(region, "state", "ran"))
    assert region.run(None, identity) == "ran"


def test_a_post_keeps_its_body_and_its_region_until_it_has_run():
    original, seen = Region(), []
    adopted = Region.adopt(original.capsule(), "state")
    with original:
        adopted.post(body := lambda state: seen.append(state))
        alive = [weakref.ref(adopted), weakref.ref(body)]
        del adopted, body
        gc.collect()
        assert all(ref() for ref in alive)
    assert seen == ["state"] and not any(ref() for ref in alive)


def test_the_collector_can_post_at_any_point():
    region, other, posted = Region(0), Region(0), []

    def post(phase, _):
        region.post(lambda _: setattr(region, "state", region.state + 1))
        posted.append(phase)

    def on_thread():
        for n in range(200):
            region.run(lambda state, n=n: [state, n], identity)
            when_all([region, other]).run(max)
            choose([(other, bool, id), (region.when_at_least(int, 0), id)])
            region.dump()

    async def in_task():
        for n in range(200):
            async with region.read(lambda state, n=n: [state, n]):
                await asyncio.sleep(0)
            async with region:
                await region.wait_async(lambda state: [state])

    async def main():
        await asyncio.gather(in_task(), in_task(), asyncio.to_thread(on_thread))

    usual = gc.get_threshold()
    gc.callbacks.append(post)
    gc.set_threshold(1, 1000, 1000)
    try:
        asyncio.run(main())
    finally:
        gc.set_threshold(*usual)
        gc.callbacks.remove(post)
    assert region.run(None, identity) == len(posted) > 0


def test_a_native_leaver_attaches_to_run_a_post(library):
    c, region, threads = ctypes.CDLL(library), Region(), []
    c.start_holder(ctypes.byref(buffer := Buffer(region.address)))
    region.post(lambda _: threads.append(threading.get_ident()))
    assert not threads
    c.finish_holder()
    assert buffer.count and len(threads) == 1 and threads != [threading.get_ident()]


def test_at_shutdown_the_main_thread_runs_posts_and_a_native_leaver_drops_them(library):
    source = """
        import ctypes, os, sys
        from whenlock import Region
        c, held, free = ctypes.CDLL(sys.argv[1]), Region(b"native"), Region(b"main")
        c.start_holder(buffer := (ctypes.c_void_p * 32)(held.address))

        class Last:
            def __del__(self, all=(held, free, c.finish_holder, os.write, buffer)):
                for region in all[:2]:
                    region.post(lambda text: all[3](1, text))
                all[2]()

        sys.last = Last()
    """
    done = script(source, library)
    assert (done.returncode, done.stdout, done.stderr) == (0, "main", "")


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_posts_that_are_pending_at_a_fork_run_in_both_processes():
    region = Region([])

    def leave():
        region.__exit__(None, None, None)
        return region.run(None, identity) == list(range(20))

    def is_refused():
        with pytest.raises(RuntimeError, match="forked"):
            region.post(id)
        return True

    region.__enter__()
    for n in range(20):
        region.post(lambda log, n=n: log.append(n))
    assert in_child(leave)
    assert spawn(in_child, is_refused).result()
    assert leave()


def test_the_pool_loses_nothing_to_an_interrupt_at_any_instruction(unraisable):
    pool = recipe_pool(1)

    def trace(frame, event, _):
        frame.f_trace_opcodes = True
        if frame.f_code.co_filename == "recipe" and next(steps) == point:
            raise KeyboardInterrupt
        return trace

    for point in itertools.count():
        steps, usual = itertools.count(), sys.gettrace()
        sys.settrace(trace)
        try:
            with pool.lease(timeout=0):
                pass
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(usual)
        gc.collect(0)
        assert pool.stock.run(None, lambda stock: stock.lent) == {}
        if next(steps) <= point:
            break
    # Python ignores an interrupt in a finalizer, and finalizes a lease that was never initialised.
    assert point > 20 and set(unraisable) <= {KeyboardInterrupt, AttributeError}
