"""`Field`: a key that a leaver in any process can read."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import struct
import time
from pathlib import Path

import pytest
from support import until, waiter
from whenlock import Closed, Field, OwnerDied, Region, SharedRegion

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

JOBS, DONE = range(2)


def add(word, amount):
    def body(state):
        state.cast("q")[word] += amount

    return body


def take_jobs(region):
    with contextlib.suppress(Closed):
        while True:
            try:
                with region.when_at_least(Field(8 * JOBS), 1) as state:
                    add(JOBS, -1)(state)
                    add(DONE, 1)(state)
            except OwnerDied:
                return


def status(process, name):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(line.split()[1] for line in lines if line.startswith(name))


class Pool:
    def __init__(self):
        self.region, self.workers = SharedRegion(16), []
        self.words = self.region.run(None, lambda state: state.cast("q"))  # to watch from outside

    def start(self, count, work=take_jobs):
        context = multiprocessing.get_context("fork")
        started = [context.Process(target=work, args=(self.region,)) for _ in range(count)]
        self.workers += started
        for worker in started:
            worker.start()
        self.settle(started)
        return started

    def settle(self, workers):
        until(lambda: all(status(worker, "State") == "S" for worker in workers))

    def sleeps(self):
        return sum(int(status(worker, "voluntary_ctxt_switches")) for worker in self.workers)

    def do_one_job(self):
        done = self.words[DONE]
        self.region.run(None, add(JOBS, 1))
        until(lambda: self.words[DONE] > done)


@pytest.fixture
def pool():
    pool = Pool()
    yield pool
    for worker in pool.workers:
        worker.kill()
        worker.join()


def test_one_item_wakes_one_worker(pool):
    items, workers = 100, pool.start(24)
    before, began = pool.sleeps(), time.monotonic()
    for _ in range(items):
        pool.do_one_job()
        pool.settle(workers)
    sleeps, seconds = pool.sleeps() - before, time.monotonic() - began
    # A worker also looks twice a second by itself, and one more is woken to watch for a death.
    unprompted = len(workers) * (2 * seconds + 1)
    assert sleeps - unprompted <= 6 * items  # it is about 2, and 24 or more with a guard
    assert pool.words[DONE] == items


def test_a_worker_that_is_killed_once_it_is_woken_loses_no_item(pool):
    workers, jobs = pool.start(8), 0
    while len(workers) > 1:
        sleeps = [status(worker, "voluntary_ctxt_switches") for worker in workers]
        pool.region.run(None, add(JOBS, 1))
        with pool.region:  # so that whoever was woken is kept on its way in
            pool.settle(workers)
            now = [status(worker, "voluntary_ctxt_switches") for worker in workers]
            woken = [w for w, old, new in zip(workers, sleeps, now, strict=True) if old != new]
            for victim in (woken or workers)[: len(workers) - 1 if woken else 1]:
                workers.remove(victim)
                victim.kill()
                victim.join()
        jobs += 1
        until(lambda: pool.words[JOBS] == 0)
        pool.settle(workers)
    assert pool.region.run(None, Field(8 * DONE)) == jobs


def test_a_stopped_worker_holds_up_no_item(pool):
    stopped = pool.start(4)[:3]
    with pool.region:  # so that none is stopped inside
        for worker in stopped:
            os.kill(worker.pid, signal.SIGSTOP)
        until(lambda: all(status(worker, "State") == "T" for worker in stopped))
    for _ in range(3):
        pool.do_one_job()
    assert pool.words[DONE] == 3


def test_every_waiter_hears_that_a_holder_was_killed(pool):
    def stay_inside(region):
        with region as state:
            add(DONE, 1)(state)
            signal.pause()

    workers = pool.start(6)
    (holder,) = pool.start(1, stay_inside)
    until(lambda: pool.words[DONE])
    holder.kill()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 6
    assert pool.region.repair(add(DONE, -1))
    pool.start(1)
    pool.do_one_job()


def test_close_reaches_every_waiter(pool):
    workers = pool.start(6)
    pool.region.close()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 6


@pytest.mark.parametrize(
    ("method", "target", "false", "true"),
    [
        ("when_equal", -2, -3, -2),
        ("when_not_equal", 0, 0, -(2**63)),
        ("when_at_least", 2**40, 2**40 - 1, 2**63 - 1),
        ("when_at_most", -1, 1, -1),
    ],
)
@pytest.mark.parametrize("shared", [True, False])
def test_each_relation_reads_a_signed_integer(shared, method, target, false, true):
    region = SharedRegion(16) if shared else Region(bytearray(16))
    woken = waiter(region, getattr(region, method)(Field(8), target).run, Field(8))
    for value in (false, true):
        assert not woken.done()
        with region as state:
            struct.pack_into("q", state, 8, value)
    assert woken.result() == true


def test_it_is_a_value():
    field = pickle.loads(pickle.dumps(Field(16)))
    assert field == Field(16) != Field(8) and hash(field) == hash(Field(16))
    assert (field.offset, repr(field)) == (16, "whenlock.Field(16)")


@pytest.mark.parametrize("offset", [-8, 4, 2**64, 2**64 - 8])
def test_a_bad_offset_is_refused(offset):
    with pytest.raises(ValueError, match="multiple of 8"):
        Field(offset)


def test_an_offset_is_an_int():
    with pytest.raises(TypeError, match="integer"):
        Field(8.0)


@pytest.mark.parametrize("offset", [8, 16, 2**62])
@pytest.mark.parametrize("shared", [True, False])
def test_a_field_must_lie_within_the_state(shared, offset):
    region = SharedRegion(15) if shared else Region(bytes(15))
    with pytest.raises(ValueError, match=rf"Field\({offset}\) does not lie within .* 15 bytes"):
        region.when_equal(Field(offset), 0).run(pytest.fail)
    assert not region.held


def test_a_state_that_is_not_bytes_has_no_fields():
    region = Region([1])
    with pytest.raises(TypeError, match=r"a Field needs a state of bytes.*not list.*function"):
        region.when_at_least(Field(0), 1).run(pytest.fail)
    assert not region.held
