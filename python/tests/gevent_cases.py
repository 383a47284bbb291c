"""The cases of test_gevent.py. This runs the one that its argument names."""

import asyncio
import contextlib
import faulthandler
import os
import random
import signal
import sys
import threading
import time
from collections import deque

import gevent
from gevent import monkey
from pytest import raises
from whenlock import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    GuardFalse,
    NotHeld,
    Region,
    SharedRegion,
    Timeout,
    choose,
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


def case_a_body_may_switch_and_only_its_own_greenlet_holds_the_region():
    region = Region(0)

    def increment(n):
        gevent.sleep(0)
        assert region.held_by_me
        region.state = n + 1

    def in_a_block():
        with region as n:
            increment(n)

    greenlets = [spawn(in_a_block) for _ in range(25)]
    greenlets += [spawn(region.run, None, increment) for _ in range(25)]
    assert [greenlet.get() for greenlet in greenlets] == [None] * 50
    with region as n:
        assert n == 50 and spawn(lambda: region.held_by_me).get() is False
        assert spawn(lambda: region.state).get() is NotHeld
        assert spawn(region.wait, bool).get() is NotHeld
        assert spawn(region.__exit__, None, None, None).get() is NotHeld
        assert spawn(region.run, None, id, timeout=0).get() is Timeout
        with raises(Deadlock):
            region.run(None, id)
    assert is_idle(region)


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


def case_timeouts_tokens_and_close_end_a_wait():
    region, token = Region(False), CancelToken()
    assert spawn(region.run, bool, id, timeout=0).get() is Timeout
    assert spawn(region.run, bool, id, timeout=0.01).get() is Timeout
    assert spawn(region.run, bool, id, deadline=time.monotonic() + 0.01).get() is Timeout
    assert spawn(region.run, bool, id, token=CancelToken(timeout=0.01)).get() is Cancelled
    assert spawn(region.enter_if(bool).run, id).get() is GuardFalse
    assert token.wait(0.001) is False
    sleeper, greenlet = spawn(token.wait), in_line(region, region.run, bool, id, token=token)
    start_thread(token.cancel, ())
    assert (sleeper.get(), greenlet.get()) == (True, Cancelled)
    greenlet = in_line(region, region.run, bool, id)
    region.close()
    assert greenlet.get() is Closed


def case_readers_share_and_a_writer_waits_for_them():
    region, inside, may_leave = Region(0), [], []

    def read():
        with region.read(bool):
            inside.append(None)
            soon(lambda: may_leave)
            return region.state

    readers = [in_line(region, read) for _ in range(3)]
    put(region, 7)
    soon(lambda: len(inside) == 3)
    writer = in_line(region, put, region, 8)
    may_leave.append(True)
    assert [reader.get() for reader in readers] == [7] * 3
    assert (writer.get(), region.run(None, int)) == (None, 8)


def case_when_all_and_choose():
    a, b = Region(0), Region(0)

    def in_a_block():
        with when_all([a, b], lambda _, n: n):
            gevent.sleep(0)
            return a.state, b.state

    for call, outcome in [
        (in_a_block, (0, 7)),
        (lambda: when_all([a, b], lambda _, n: n).run(max), 7),
        (lambda: choose([(a, bool, str), (b, bool, str)]), (1, "7")),
        (lambda: b.choose([(lambda n: n < 0, abs), (bool, str)]), (1, "7")),
    ]:
        put(b, 0)
        in_line(b, call).kill()
        assert is_idle(a, b)
        greenlet = in_line(b, call)
        put(b, 7)
        assert greenlet.get() == outcome and is_idle(a, b)


def case_gevents_timeout_ends_a_wait_or_a_body():
    region = Region(60)
    for guard in (lambda _: False, None):
        with raises(gevent.Timeout), gevent.Timeout(0.01):
            region.run(guard, gevent.sleep)
        assert is_idle(region)


def case_one_that_is_woken_and_killed_passes_the_wake_up_on():
    jobs = Region([])
    first, second = (in_line(jobs, jobs.run, bool, list.pop) for _ in range(2))
    jobs.run(None, lambda q: q.append("job"))
    first.kill()
    assert (first.get(), second.get()) == (gevent.GreenletExit, "job") and is_idle(jobs)


def case_a_wait_from_inside_comes_back_whatever_ends_it():
    region, held = Region(0), []

    def wait(**limits):
        with region:
            try:
                return region.wait(bool, **limits)
            finally:
                held.append(region.held_by_me)

    assert spawn(wait, timeout=0).get() is Timeout
    greenlet = in_line(region, wait)
    with region:
        for _ in range(3):
            greenlet.kill(block=False)
            gevent.idle()
        assert not greenlet.dead
    assert greenlet.get() is gevent.GreenletExit
    greenlet = in_line(region, wait)
    put(region, 7)
    assert greenlet.get() == 7 and held == [True] * 3 and is_idle(region)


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


def case_an_exception_of_a_guard_or_a_body_reaches_its_greenlet():
    region = Region(1)
    greenlet = in_line(region, region.run, lambda n: 1 / n < 0, id)
    put(region, 0)
    assert greenlet.get() is ZeroDivisionError
    assert spawn(region.run, None, len).get() is TypeError and is_idle(region)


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


def case_the_child_of_a_fork_takes_no_wake_up_of_its_parents():
    region = Region(0)
    greenlet = in_line(region, region.run, bool, int)
    if (child := gevent.fork()) == 0:
        own = in_line(region, region.run, bool, int)
        put(region, 8)
        os._exit(own.get())
    put(region, 7)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 8
    assert greenlet.get() == 7


def case_only_the_greenlet_that_forks_is_still_inside_in_the_child():
    written, read, ran, anothers = Region(1), Region(2), Region(3), Region(60)
    spawn(anothers.run, None, gevent.sleep)
    soon(lambda: anothers.held)
    with written, read.read():
        child = ran.run(None, lambda _: gevent.fork())
        assert (written.state, read.state) == (1, 2)
        other = in_line(written, written.run, None, str)
    assert other.get() == "1" and is_idle(written, read, ran)
    if child == 0:
        with raises(RuntimeError, match="fork"):
            anothers.run(None, id)
        os._exit(7)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def case_nothing_is_lost_or_doubled_under_random_timeouts():
    jobs, taken, count = Region(deque()), [], 2000

    def produce():
        for job in range(count):
            with jobs.when(lambda q: len(q) < 2) as q:
                q.append(job)
        jobs.run(lambda q: not q, id)
        jobs.close()

    def consume():
        while True:
            with (
                gevent.Timeout(random.choice([0, 0.0001, 0.001, None]), False),
                jobs.when(bool) as q,
            ):
                taken.append(q.popleft())

    consumers = [spawn(consume) for _ in range(10)]
    start_thread(produce, ())
    assert [consumer.get() for consumer in consumers] == [Closed] * 10
    assert taken == list(range(count))


if __name__ == "__main__":
    faulthandler.dump_traceback_later(50, exit=True)
    gevent.get_hub()
    globals()[f"case_{sys.argv[1]}"]()
    print("patched" if monkey.is_module_patched("threading") else "plain", flush=True)
    # A raw thread cannot be joined, and under gevent one that ends while the interpreter finalizes
    # can crash it, with or without whenlock. Exit has tests of its own.
    os._exit(0)
