"""A shared region's name lasts as long as somebody owns it, and no longer."""

import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import weakref
from pathlib import Path

import pytest
from support import identity, script, until
from whenlock import SharedRegion

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
methods = pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])

KEPT = []


def files_of(name):
    return list(Path("/dev/shm").glob(f"{name}*"))


def make(number, name=None):
    region = SharedRegion(1, name=name)
    with region as state:
        state[0] = number
    return region


def kept():
    if not KEPT:
        KEPT.append(make(7))
    return KEPT[0]


def first_byte(region):
    return region.run(None, bytes)[0]


def send_and_die(pipe):
    region = make(9)
    pipe.send((region.name, pickle.dumps(region)))
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_a_killed_creator_leaves_only_what_it_was_to_keep(number, kill):
    source = """if True:
        import os, sys, whenlock
        regions = [whenlock.SharedRegion(1, keep=keep) for keep in (False, True)]
        if os.fork():  # a child that lives on does not hold the name
            print(*[region.name for region in regions], flush=True)
        sys.stdin.read()
        os._exit(0)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", source], start_new_session=True, **pipes) as child:
        passing, lasting = child.stdout.readline().split()
        assert files_of(passing)
        kill(child.pid, number)
        until(lambda: not files_of(passing))
    SharedRegion.open(lasting).unlink()


def test_the_creator_has_no_child_to_wait_for_and_hears_nothing():
    done = script(
        """
        import os, whenlock
        region = whenlock.SharedRegion(1)
        try:
            os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            print("none")
        """
    )
    assert (done.stdout, done.stderr) == ("none\n", "")


@methods
@pytest.mark.parametrize("tasks_per_worker", [None, 1])
def test_a_region_that_a_worker_returns_becomes_the_parents(method, tasks_per_worker):
    context = multiprocessing.get_context(method)
    with context.Pool(1, maxtasksperchild=tasks_per_worker) as pool:
        regions = [pool.apply(make, (number,)) for number in range(3)]
        regions.append(pool.apply(make, (3, f"whenlock-test-{os.getpid()}")))
    with context.Pool(1) as pool:
        assert pool.map(first_byte, regions) == [0, 1, 2, 3]
    names = [region.name for region in regions]
    del regions, pool
    gc.collect()
    until(lambda: not any(map(files_of, names)))


@methods
def test_a_worker_can_return_the_same_region_again(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        name = pool.apply(kept).name
        gc.collect()
        assert first_byte(pool.apply(kept)) == 7
    gc.collect()
    until(lambda: not files_of(name))


def test_a_forked_worker_that_returns_its_parents_region_does_not_own_it():
    name = kept().name
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert first_byte(pool.apply(kept)) == 7
    gc.collect()
    assert [file.name for file in files_of(name)] == [name]
    KEPT.clear()
    assert not files_of(name)


def test_a_region_on_its_way_outlives_its_sender():
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=send_and_die, args=(theirs,))
    child.start()
    name, pickled = ours.recv()
    child.join()
    until(lambda: not files_of(f"{name}.held"))
    region, again = pickle.loads(pickled), pickle.loads(pickled)
    assert first_byte(region) == first_byte(again) == 9
    del region
    assert not files_of(name)


def test_a_region_that_never_arrives_goes_when_the_parent_does():
    done = script(
        """
        import multiprocessing, pickle, whenlock

        def lose_one():
            region = whenlock.SharedRegion(1)
            pickle.dumps(region)
            print(region.name)

        multiprocessing.get_context("fork").Process(target=lose_one).start()
        """
    )
    assert done.stdout.startswith("whenlock-") and done.stderr == ""
    until(lambda: not files_of(done.stdout.strip()))


@pytest.mark.parametrize("has_pidfd", [True, False])
def test_closing_every_descriptor_neither_removes_a_name_nor_costs_a_child_a_file(has_pidfd):
    source = f"""if True:
        import os, pathlib, sys, time, whenlock

        def cleaner_sleeps():
            for process in pathlib.Path("/proc").glob("[0-9]*"):
                try:
                    if region.name[9:21] in (process / "cmdline").read_text():
                        return (process / "stat").read_text().rpartition(") ")[2][0] == "S"
                except OSError:
                    pass
            sys.exit("the cleaner has ended")

        if not {has_pidfd}:
            vars(os).pop("pidfd_open", None)
        region = whenlock.SharedRegion(1)
        os.closerange(3, 100)
        files = [os.open(os.devnull, os.O_RDONLY) for _ in range(20)]
        if os.fork() == 0:
            [os.fstat(file) for file in files]
            os._exit(0)
        assert os.wait()[1] == 0
        while not cleaner_sleeps():
            time.sleep(0.001)
        print(whenlock.SharedRegion.open(region.name).name, flush=True)
        os.kill(os.getpid(), 9)
    """
    done = script(source)
    assert done.stdout.startswith("whenlock-") and done.stderr == ""
    until(lambda: not files_of(done.stdout.strip()))


def put_one(queue):
    region = make(5)
    queue.put(region)
    return region.name


def take_one(queue):
    return first_byte(queue.get())


@pytest.mark.parametrize("sender", ["the parent", "a worker"])
@pytest.mark.parametrize("receiver", ["the parent", "a worker"])
def test_a_region_waits_in_a_managers_queue_after_its_sender_let_go(sender, receiver):
    context = multiprocessing.get_context("fork")

    def call(where, function):
        if where == "the parent":
            return function(queue)
        with context.Pool(1) as pool:
            return pool.apply(function, (queue,))

    with context.Manager() as manager:
        queue = manager.Queue()
        name = call(sender, put_one)
        assert call(receiver, take_one) == 5
    until(lambda: not files_of(name))


@methods
def test_a_temporary_reaches_a_busy_worker_and_comes_back(method):
    gate = SharedRegion(1)
    with multiprocessing.get_context(method).Pool(1) as pool:
        with gate:
            pool.apply_async(first_byte, (gate,))
            region = make(3)
            name, sent = region.name, weakref.ref(region)
            result = pool.apply_async(identity, (region,))
            del region
            pool.apply_async(int)  # the pool keeps the last task that it sent
            until(lambda: sent() is None)
            assert files_of(name)
        assert pool.apply(first_byte, (result.get(),)) == 3
    del result
    assert not files_of(name)


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_temporary_reaches_a_new_process(method):
    region = make(1)
    child = multiprocessing.get_context(method).Process(target=first_byte, args=(region,))
    name = region.name
    del region
    child.start()
    child.join()
    assert child.exitcode == 0 and not files_of(name)


def keep_and_die(pipe):
    KEPT.append(pipe.recv())
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_receiver_that_was_killed_does_not_keep_the_name():
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=keep_and_die, args=(theirs,))
    child.start()
    region = make(1)
    name = region.name
    ours.send(region)
    child.join()
    del region
    assert child.exitcode == -signal.SIGKILL and not files_of(name)


def test_a_name_that_was_given_goes_with_its_creator_whoever_received_it():
    region = make(1, f"whenlock-test-{os.getpid()}")
    copy = pickle.loads(pickle.dumps(region))
    del region
    assert not files_of(copy.name)
