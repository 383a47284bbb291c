"""The cases of test_gevent.py. This runs the one that its argument names."""

import asyncio
import contextlib
import ctypes
import faulthandler
import io
import os
import signal
import sys
import threading
from pathlib import Path

import gevent
import pytest
import whenlock
from gevent import monkey
from pytest import raises
from whenlock import (
    Deadlock,
    NotHeld,
    Region,
    SharedRegion,
    Timeout,
    when_all,
)

start_thread = monkey.get_original("_thread", "start_new_thread")
block_thread = monkey.get_original("time", "sleep")


def soon(happened):
    while not happened():
        gevent.sleep(0.0001)


def spawn(function, *arguments, **options):
    """A greenlet whose value is the function's, or its exception's class."""

    def main():
        try:
            return function(*arguments, **options)
        except (Exception, gevent.GreenletExit) as error:
            return type(error)

    return gevent.spawn(main)


def in_line(region, function, *arguments, **options):
    before, greenlet = region.waiting, spawn(function, *arguments, **options)
    soon(lambda: region.waiting > before or greenlet.dead)
    return greenlet


def put(region, state):
    with region:
        region.state = state


def is_idle(*regions):
    return not any(region.held or region.waiting for region in regions)


def case_what_holds_for_every_caller():
    names = ("callers", "order", "giving_back")
    files = [str(Path(__file__).with_name(f"test_{name}.py")) for name in names]
    # The watchdog is this file's, and anyio's plugin would import trio, which patching breaks.
    options = ["-q", "-p", "no:faulthandler", "--disable-plugin-autoload", "-p", "no:cacheprovider"]
    options += ["-W", "ignore::pytest.PytestConfigWarning"]
    with contextlib.redirect_stdout(io.StringIO()) as report:
        outcome = pytest.main([*options, *files])
    assert outcome == 0, report.getvalue()


def case_greenlets_threads_and_tasks_take_turns():
    turn = Region(0)

    def play(first):
        for n in range(first, 250, 5):
            with turn.when_equal(int, n):
                turn.state += 1

    async def play_async(first):
        for n in range(first, 250, 5):
            async with turn.when_equal(int, n):
                turn.state += 1

    start_thread(play, (0,))
    start_thread(asyncio.run, (play_async(1),))
    start_thread(lambda: gevent.spawn(play, 2).get(), ())  # on another hub
    threading.Thread(target=play, args=(3,)).start()  # a greenlet, if it is patched
    assert spawn(play, 4).get() is None
    assert turn.run(None, int) == 250


def case_one_that_is_woken_and_killed_passes_the_wake_up_on():
    jobs = Region([])
    first, second = (in_line(jobs, jobs.run, bool, list.pop) for _ in range(2))
    jobs.run(None, lambda q: q.append("job"))
    first.kill()
    assert (first.get(), second.get()) == (gevent.GreenletExit, "job") and is_idle(jobs)


def case_a_timeout_does_not_undo_what_was_thrown_before_the_wait_came_back():
    region, outer, inner = Region(0), gevent.Timeout(3600), gevent.Timeout(3600)

    def wait():
        with contextlib.suppress(gevent.Timeout), region:
            region.wait(bool)
        return "timed out"

    def thrown_at(function, *exceptions):
        greenlet = in_line(region, function)
        with region:
            for exception in exceptions:
                greenlet.kill(exception, block=False)
                gevent.idle()
        return greenlet.get()

    for pair in [(gevent.GreenletExit, inner), (gevent.GreenletExit, LookupError)]:
        assert thrown_at(wait, *pair) is gevent.GreenletExit
        inner.cancel()
    assert thrown_at(wait, inner, gevent.GreenletExit) is gevent.GreenletExit
    assert thrown_at(wait, inner, LookupError) is LookupError

    def which():
        with raises(gevent.Timeout) as caught, region:
            region.wait(bool)
        return caught.value

    assert thrown_at(which, inner, outer) is inner and outer.pending and not inner.pending
    outer.close(), inner.close()
    assert is_idle(region)


def case_another_greenlet_may_end_a_block():
    region = Region("ab")

    def letters():
        with region as text:
            yield from text

    stream, stack = letters(), contextlib.ExitStack()
    assert (spawn(next, stream).get(), region.held, list(stream)) == ("a", True, ["b"])
    assert spawn(stack.enter_context, region).get() == "ab" and region.held
    stack.close()
    assert is_idle(region)


def in_each_kind_of_greenlet(function):
    function()
    assert spawn(function).get() is None


def natively(call, region, *arguments):
    return getattr(ctypes.CDLL(whenlock.get_library()), f"whenlock_{call}")(
        ctypes.c_void_p(region.address), *arguments
    )


def case_native_code_can_wait_from_inside():
    @in_each_kind_of_greenlet
    def _():
        region = Region([])
        has_item = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p)(lambda _: bool(items))
        items = region.run(None, lambda items: items)

        def body(*_):
            other = in_line(region, region.run, None, list.pop)  # it meets this greenlet's hold
            start_thread(region.run, (None, lambda items: items.append(7)))
            assert natively("await", region, has_item, None) == 0
            assert region.state == [7] and spawn(lambda: region.held_by_me).get() is False
            return other

        for manager in (region, when_all([region, Region()])):
            with manager:
                other = body()
            assert other.get() == 7
        assert region.run(None, body).get() == 7
        with region.read():
            assert natively("await", region, None, None) == 0 and region.held_by_me
        assert is_idle(region)


def case_native_code_can_leave():
    @in_each_kind_of_greenlet
    def _():
        region = Region(7)
        for manager in (region, region.read()):
            manager.__enter__()
            other = in_line(region, region.run, None, str)
            assert natively("leave", region) == 0 and not region.held_by_me
            assert other.get() == "7"
            with raises(NotHeld):
                manager.__exit__(None, None, None)
        with region:
            assert natively("leave", region) == 0 and natively("enter", region, None, None) == 0
            assert region.state == 7
        assert is_idle(region)


def case_the_reads_of_one_thread_end_in_any_order_and_on_any_thread():
    region, ended = Region(), []

    def read():
        with region.read():
            yield

    reads = [read() for _ in range(3)]
    gevent.joinall([spawn(next, each) for each in reads])
    assert region.held and not region.held_by_me
    reads[0].close()
    start_thread(lambda: ended.append(reads[2].close()), ())
    soon(lambda: ended)
    assert region.held and spawn(region.run, None, id, timeout=0).get() is Timeout
    reads[1].close()
    with region.read():
        assert region.held_by_me
    assert is_idle(region) and natively("enter", region, None, None) == 0


def case_a_task_waits_for_another_greenlet_of_its_thread_but_not_for_its_own():
    region = Region(7)

    def hold():
        with region:
            soon(lambda: region.waiting)

    async def main():
        task = asyncio.ensure_future(region.run_async(None, str))
        while not task.done():
            await asyncio.sleep(0)
            gevent.sleep(0.0001)
        return await task

    spawn(hold)
    soon(lambda: region.held)
    assert asyncio.run(main()) == "7"
    with region, raises(Deadlock):
        asyncio.run(main())


def case_what_would_block_the_holders_thread_is_an_error():
    relay, outcomes = Region(0), []

    def on_the_hub():
        with raises(Deadlock, match="hub"):
            relay.run(None, id)
        outcomes.append("refused")

    with relay:
        gevent.get_hub().loop.run_callback(on_the_hub)
        soon(lambda: outcomes)
    for region in (Region(0, engine="rem"), SharedRegion(8)):
        with region:
            assert spawn(region.run, None, id).get() is Deadlock
        assert spawn(region.run, None, lambda _: 7).get() == 7


def case_a_joint_entry_with_rem_still_belongs_to_its_greenlet():
    relay, rem = Region(7), Region(0, engine="rem")

    def body(*_):
        return in_line(relay, relay.run, None, str)

    with when_all([relay, rem]):
        other = body()
    assert other.get() == "7"
    assert when_all([relay, rem]).run(body).get() == "7" and is_idle(relay, rem)


def case_ctrl_c_ends_the_main_greenlets_wait():
    region = Region(False)
    gevent.get_hub().exception_stream = None
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt():
        while not region.waiting:
            block_thread(0.001)
        signal.raise_signal(signal.SIGINT)

    with raises(KeyboardInterrupt):
        start_thread(interrupt, ())
        region.run(bool, id)
    assert is_idle(region)


def case_the_hub_has_nothing_left_to_wait_for():
    region = Region(0)
    greenlet = in_line(region, region.run, bool, int)
    put(region, 7)
    assert gevent.wait() and greenlet.value == 7


class ChildsReport:
    """Once patched, `os.waitpid` can miss a child that ends before the hub next runs."""

    def __init__(self):
        self.reader, self.writer = os.pipe()

    def exit_with(self, number):
        os.write(self.writer, bytes([number]))
        os._exit(0)

    def get(self):
        os.close(self.writer)
        return int.from_bytes(os.read(self.reader, 1), "big")


def case_the_child_of_a_fork_takes_no_wake_up_of_its_parents():
    region = Region(0)
    greenlet = in_line(region, region.run, bool, int)
    report = ChildsReport()
    if gevent.fork() == 0:
        own = in_line(region, region.run, bool, int)
        put(region, 8)
        report.exit_with(own.get())
    put(region, 7)
    assert report.get() == 8
    assert greenlet.get() == 7


def case_only_the_greenlet_that_forks_is_still_inside_in_the_child():
    written, read, ran, anothers = Region(1), Region(2), Region(3), Region(60)
    spawn(anothers.run, None, gevent.sleep)
    soon(lambda: anothers.held)
    report = ChildsReport()
    with written, read.read():
        child = ran.run(None, lambda _: gevent.fork())
        assert (written.state, read.state) == (1, 2)
        other = in_line(written, written.run, None, str)
    assert other.get() == "1" and is_idle(written, read, ran)
    if child == 0:
        with raises(RuntimeError, match="fork"):
            anothers.run(None, id)
        report.exit_with(7)
    assert report.get() == 7


if __name__ == "__main__":
    faulthandler.dump_traceback_later(50, exit=True)
    gevent.get_hub()
    globals()[f"case_{sys.argv[1]}"]()
    print("patched" if monkey.is_module_patched("threading") else "plain", flush=True)
    # A raw thread cannot be joined, and under gevent one that ends while the interpreter finalizes
    # can crash it, with or without whenlock. Exit has tests of its own.
    os._exit(0)
