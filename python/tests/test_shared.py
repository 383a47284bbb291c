"""Regions between processes."""

import asyncio
import ctypes
import functools
import gc
import multiprocessing
import os
import pickle
import platform
import signal
import sys
import time
import tracemalloc
from pathlib import Path

import pytest
from support import handling, in_child, is_free, script, spawn, until
from toolchain import ROOT, build, run
from whenlock import (
    Closed,
    Deadlock,
    Field,
    GuardFalse,
    NotHeld,
    OwnerDied,
    SharedRegion,
    Unsupported,
)

SEGMENTS = Path("/dev/shm")
FIXTURE = Path(__file__).with_name("format-1-x86_64.bin")

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture
def name():
    name = f"whenlock-test-{os.getpid()}"
    yield name
    (SEGMENTS / name).unlink(missing_ok=True)


def take_turns(region, side):
    for _ in range(100):
        with region.when(lambda state: state[0] % 2 == side) as state:
            state[0] += 1


def die_inside(region):
    with region as state:
        state[0] = 1
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_child_takes_turns_with_its_parent(method):
    region = SharedRegion(1)
    child = multiprocessing.get_context(method).Process(target=take_turns, args=(region, 1))
    child.start()
    take_turns(region, 0)
    child.join()
    assert child.exitcode == 0 and region.run(None, bytes) == bytes([200])


def test_the_state_is_zeros_and_the_view_ends_with_the_body():
    region = SharedRegion(3)
    with region as view:
        assert view == bytes(3) and not view.readonly
        part = view[1:]
        with pytest.raises(Deadlock), region:
            pass
        with pytest.raises(TimeoutError):
            region.wait(any, timeout=0.01)
        view[0] = 1
    for lent in (view, region.run(any, lambda state: state)):
        with pytest.raises(ValueError, match="released"):
            lent[0]
    with pytest.raises(TypeError, match="read-only"):
        region.run(lambda state: state.__setitem__(0, 2), pytest.fail)
    del region
    gc.collect()
    assert part == bytes(2)  # a view that escaped keeps the memory mapped


def test_a_guard_or_a_key_may_release_its_view():
    region = SharedRegion(1)

    def first_byte(view):
        with view, region.state as again:
            return view[0] + again[0]

    for _ in range(2):
        assert region.when_equal(first_byte, 0).run(bytes) == b"\0"
        assert region.run(lambda view: first_byte(view) == 0, bytes) == b"\0"


def test_it_has_the_ways_in_of_a_region():
    region = SharedRegion(1)
    with region.when_equal(sum, 0) as view:
        view[0] = 5
        assert region.held_by_me and region.wait(any) is view and region.state is view
        with pytest.raises(TypeError, match="cannot be replaced"):
            region.state = b"x"
    assert region.choose([(lambda state: not any(state), len), (any, bytes)]) == (1, b"\5")
    with pytest.raises(GuardFalse):
        region.enter_if(lambda state: not any(state)).run(pytest.fail)
    with pytest.raises(Unsupported):
        region.read().run(pytest.fail)
    with pytest.raises(Unsupported):
        asyncio.run(region.run_async(None, pytest.fail))
    assert region.engine == "shared" and is_free(region)


@pytest.mark.skipif(
    sys.version_info[:2] == (3, 14),
    reason="CPython 3.14 runs the handler before any `with` block is protected (its gh-148874)",
)
def test_a_signal_that_came_during_the_wait_does_not_keep_the_region():
    region = SharedRegion(1)
    # A key with no Python code, so the handler cannot run until the entry is over.
    send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.py_object)(
        ("raise", ctypes.CDLL(None))
    )
    with (
        handling(signal.SIGUSR1, signal.default_int_handler),
        pytest.raises(KeyboardInterrupt),
        region.when_equal(functools.partial(send, signal.SIGUSR1), 0),
    ):
        for _ in range(2):
            len([])
    assert is_free(region)


def test_a_handler_that_enters_during_a_wait_has_a_view_of_its_own():
    region = SharedRegion(2)
    with (
        handling(signal.SIGUSR1, lambda *_: region.run(None, lambda s: s.__setitem__(0, 1))),
        region as state,
    ):
        spawn(lambda: until(lambda: region.waiting) or signal.raise_signal(signal.SIGUSR1))
        region.wait(any)
        state[1] = 2
    assert region.run(None, bytes) == b"\1\2"


def test_the_child_of_a_fork_loses_the_view_with_the_block():
    region = SharedRegion(1)

    def leave():
        with pytest.raises(NotHeld):
            region.__exit__(None, None, None)
        return "released" in repr(state)

    with region as state:
        assert in_child(leave)


def test_a_view_that_is_still_borrowed_leaks_nothing():
    region = SharedRegion(1)
    tracemalloc.start()
    try:
        for _ in range(5000):
            with region.when(timeout=10**400) as state:
                borrowed = pickle.PickleBuffer(state)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 50_000 and borrowed.raw() == b"\0"


def test_bad_input():
    for size, error in [(0, ValueError), (-1, ValueError), ("8", TypeError), (2**62, OSError)]:
        with pytest.raises(error):
            SharedRegion(size)
    with pytest.raises(ValueError, match="no slash"):
        SharedRegion(1, name="a/b")
    with pytest.raises(FileNotFoundError):
        SharedRegion.open("whenlock-test-missing")
    with pytest.raises(TypeError, match="guard must be callable"):
        SharedRegion(1).when(False)


def test_a_death_inside_is_raised_until_it_is_repaired():
    region = SharedRegion(2)
    child = multiprocessing.get_context("fork").Process(target=die_inside, args=(region,))
    child.start()
    with pytest.raises(OwnerDied, match="repair"):
        region.run(lambda state: state[1], pytest.fail)
    child.join()
    with pytest.raises(ZeroDivisionError):
        region.repair(lambda _: 1 / 0)
    with pytest.raises(OwnerDied), region:
        pass
    assert region.repair(lambda state: state.__setitem__(1, state[0]))
    assert not region.repair(pytest.fail)
    assert region.run(None, bytes) == b"\1\1"


def test_close_reaches_every_handle():
    region = SharedRegion(1)
    other = pickle.loads(pickle.dumps(region))
    sleeper = spawn(other.run, any, pytest.fail)
    region.close()
    assert isinstance(sleeper.exception(), Closed) and other.closed and "closed" in repr(other)


def test_only_the_creator_removes_the_name(name):
    region = SharedRegion(8, name=name)
    assert SharedRegion(8, name=name).size == SharedRegion.open(name).size == 8
    with pytest.raises(ValueError, match="another size"):
        SharedRegion(9, name=name)
    gc.collect()
    assert (SEGMENTS / name).stat().st_mode & 0o77 == 0
    del region
    assert not (SEGMENTS / name).exists()

    for keep in (False, True):
        done = script(
            f"from whenlock import SharedRegion; r = SharedRegion(8, name={name!r}, keep={keep})"
        )
        assert (done.stderr, (SEGMENTS / name).exists()) == ("", keep)
    SharedRegion.open(name).unlink()
    assert not (SEGMENTS / name).exists()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the mutex's layout is the machine's")
def test_the_stored_format_opens_and_is_still_what_is_written(name):
    stored = FIXTURE.read_bytes()
    (SEGMENTS / name).write_bytes(stored)
    assert SharedRegion.open(name).run(None, bytes) == b"format 1"

    fresh = SharedRegion(8)
    with fresh as state:
        state[:] = b"format 1"
    assert (SEGMENTS / fresh.name).read_bytes() == stored


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda good: b"x" + good[1:], "does not hold"),
        (lambda good: bytes(len(good)), "does not hold"),
        (lambda good: good[:-1], "truncated"),
        (lambda good: b"", "truncated"),
        (lambda good: good[:8] + b"\2" + good[9:], "newer"),
    ],
)
def test_a_bad_segment_is_refused_and_left_alone(name, spoil, complaint):
    good = SharedRegion(8)
    bad = spoil((SEGMENTS / good.name).read_bytes())
    (SEGMENTS / name).write_bytes(bad)
    with pytest.raises(ValueError, match=complaint):
        SharedRegion(8, name=name)
    assert (SEGMENTS / name).read_bytes() == bad


def is_asleep(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "S"


@pytest.mark.parametrize("by_field", [True, False])
def test_pauses_for_signals_cost_a_client_of_a_pool_nothing(by_field):
    """Each wait spans several of the main thread's pauses. A client is passed over once for each
    permit that another takes meanwhile, and asks again only after the others have gone to sleep."""
    clients, turns, (free, taken, worst) = 6, 60, range(3)
    forking, region = multiprocessing.get_context("fork"), SharedRegion(24)
    pids = forking.RawArray("i", clients)
    entry = region.when_at_least(Field(0), 1) if by_field else region.when(lambda state: state[0])

    def give_back():
        with region as state, state.cast("q") as words:
            words[free] += 1
            return words[taken]

    def client(me):
        pids[me], asked = os.getpid(), 0
        while True:
            with entry as state, state.cast("q") as words:
                words[worst] = max(words[worst], words[taken] - asked)
                words[free] -= 1
                words[taken] += 1
            time.sleep(0.03)
            until(lambda: all(is_asleep(pid) for pid in pids if pid != os.getpid()))
            asked = give_back()

    children = [forking.Process(target=client, args=(me,)) for me in range(clients)]
    try:
        for child in children:
            child.start()
        until(lambda: all(pids))
        give_back()
        with region.when_at_least(Field(8 * taken), turns) as state, state.cast("q") as words:
            assert words[worst] <= (4 if by_field else 2) * clients
    finally:
        for child in children:
            child.kill()
            child.join()


@pytest.mark.parametrize("by_field", [True, False])
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_chance_that_is_kept_for_the_dead_or_stopped_refuses_nobody(fate, by_field):
    region = SharedRegion(8)
    entry = region.when_at_least(Field(0), 1) if by_field else region.when(lambda state: state[0])
    waiter = multiprocessing.get_context("fork").Process(target=entry.run, args=(len,))

    def word(offset, size):
        """From the header, where 24 has the booking and 120 the claim."""
        return int.from_bytes((SEGMENTS / region.name).read_bytes()[offset:][:size], sys.byteorder)

    def stops_with_a_booking():
        with region as state:
            os.kill(waiter.pid, signal.SIGSTOP)
            os.waitpid(waiter.pid, os.WUNTRACED)
            if word(24, 8) >> 63:
                state[0] = 1
                return True
        os.kill(waiter.pid, signal.SIGCONT)
        return False

    waiter.start()
    try:
        until(stops_with_a_booking)
        if fate == signal.SIGKILL:
            waiter.kill()
            waiter.join()
        assert word(120, 4)
        assert region.run(None, bytes, timeout=0)[0] == 1
        assert region.run(None, bytes)[0] == 1
        assert not word(120, 4)
        if fate == signal.SIGSTOP:
            os.kill(waiter.pid, signal.SIGCONT)
            waiter.join()
            assert waiter.exitcode == 0
    finally:
        waiter.kill()
        waiter.join()


def test_the_example_with_a_c_producer():
    examples = ROOT / "python/examples/processes"
    assert "5050" in run(
        sys.executable, examples / "consumer.py", build("producer", examples / "producer.c")
    )
