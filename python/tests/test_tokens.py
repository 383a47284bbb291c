"""Waiting on a token alone, its deadline, and the exception of a timeout."""

import asyncio
import math
import os
import pickle
import signal
import time

import pytest
from support import handling, in_child, script, spawn
from whenlock import CancelToken, Region, SharedRegion, Timeout, choose, choose_async, when_all


def wait_inside(region):
    with region:
        region.wait(lambda _: False, timeout=0)


TIMED = {
    "run": lambda: Region(0).run(bool, id, timeout=0),
    "rem": lambda: Region(0, engine="rem").run(bool, id, deadline=0),
    "wait": lambda: wait_inside(Region(0)),
    "pairs": lambda: Region(0).choose([(bool, id)], timeout=0),
    "when_all": lambda: when_all([Region(0)], bool, timeout=0).run(id),
    "choose": lambda: choose([(Region(0), bool, id)], timeout=0),
    "shared": lambda: SharedRegion(8).run(any, id, timeout=0),
    "task": lambda: asyncio.run(Region(0).run_async(bool, id, timeout=0)),
    "choose_async": lambda: asyncio.run(choose_async([(Region(0), bool, id)], timeout=0)),
}


@pytest.mark.parametrize("call", TIMED)
def test_every_timed_call_raises_the_regions_own_timeout(call):
    with pytest.raises(Timeout) as raised:
        TIMED[call]()
    copy = pickle.loads(pickle.dumps(raised.value))
    assert type(copy) is Timeout and str(copy) == str(raised.value)
    assert isinstance(copy, TimeoutError) and isinstance(copy, asyncio.TimeoutError)


def test_a_bodys_timeout_is_not_the_regions():
    def body(_):
        raise TimeoutError

    with pytest.raises(TimeoutError) as raised:
        Region().run(None, body, timeout=60)
    assert not isinstance(raised.value, Timeout)


def test_a_deadline_is_the_earliest_of_the_tokens_own_and_its_parents():
    assert CancelToken().deadline is None and CancelToken(timeout=math.inf).deadline is None
    before = time.monotonic()
    parent = CancelToken(timeout=100)
    assert before + 100 <= parent.deadline <= time.monotonic() + 100
    assert CancelToken(parent, timeout=200).deadline == parent.deadline
    assert CancelToken(parent, timeout=50, deadline=before).deadline == before


def test_the_main_thread_hears_signals_while_it_waits_on_a_token():
    def alarm(token):
        signal.setitimer(signal.ITIMER_REAL, 0.01)
        return token.wait()

    token = CancelToken()
    with handling(signal.SIGALRM, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        alarm(token)
    with handling(signal.SIGALRM, lambda *_: token.cancel()):
        assert alarm(token)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_the_child_of_a_fork_can_cancel_a_token_that_a_thread_waited_on():
    token = CancelToken()
    sleeper = spawn(token.wait)
    token.wait(0.01)
    assert in_child(lambda: token.cancel() or token.wait())
    token.cancel()
    assert sleeper.result()


def test_the_interpreter_exits_while_daemon_threads_wait_on_a_token():
    done = script("""
        import threading, whenlock
        token = whenlock.CancelToken()
        def poll():
            while True:
                token.wait(0.0001)
        for target in (token.wait, poll):
            threading.Thread(target=target, daemon=True).start()
        token.wait(0.01)
    """)
    assert (done.returncode, done.stderr) == (0, "")
