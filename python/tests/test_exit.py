"""A daemon thread is stopped at exit wherever it is, and never takes the process with it."""

import pytest
from support import script

# Each call is its thread's first use of the module, and stays in `stall` until the interpreter is
# finalizing.
PROGRAM = """
    import asyncio, builtins, gc, sys, threading, time, weakref
    from whenlock import CancelToken, Region, SharedRegion, choose, when_all

    arrived = threading.Event()

    def stall(*_, **__):
        if threading.current_thread().daemon:
            arrived.set()
            while True:
                time.sleep(0.0005)

    def having(method):
        return type("Slow", (), {"__call__": lambda *_: False, method: stall})()

    def watched(thing):
        sys.reference = weakref.ref(thing, stall)
        return thing

    def waited_for(guard):
        region = Region(0)
        threading.Thread(target=region.run, args=(guard, id), daemon=True).start()
        while not region.waiting:
            time.sleep(0.001)
        return region

    def with_slow_import(call):
        builtins.__import__ = stall
        call()

    def collecting(call):
        gc.callbacks.append(stall)
        gc.set_threshold(1)
        sys.kept = []
        while True:
            sys.kept.append(call())

    class Lingering:
        def __del__(self, sleep=time.sleep):
            sleep(0.05)  # the daemon asks for the GIL meanwhile

    setup, call = sys.argv[1:]
    region = Region(0)
    # A free-threaded Python leaves an object for its maker to free, unless that thread has ended.
    made = []
    maker = threading.Thread(target=lambda: made.append(eval(setup)))
    maker.start()
    maker.join()
    sys.lingering = Lingering()
    threading.Thread(target=exec, args=(call, globals()), daemon=True).start()
    arrived.wait()
"""

CALLS = {
    "an iterator": ("0", "region.choose(stall() for _ in [0])"),
    "__iter__": ("0", "region.choose(having('__iter__'))"),
    "a timeout's __float__": ("0", "region.when(timeout=having('__float__'))"),
    "a token's __float__": ("0", "CancelToken(deadline=having('__float__'))"),
    "a target's __index__": ("0", "region.when_equal(int, having('__index__'))"),
    "a key's __index__": ("0", "region.when_equal(lambda _: having('__index__'), 0).run(id)"),
    "a guard's __bool__": ("0", "region.run(lambda _: having('__bool__'), id)"),
    "a conversion that PyO3 does": (
        "sys.modules['whenlock._native']._Segment",
        "made[0]('name', having('__index__'))",
    ),
    "the clock": ("0", "time.monotonic = stall; region.when(deadline=1)"),
    "an invariant": ("Region(invariant=stall)", "with made[0]: pass"),
    "another thread's guard": (
        "waited_for(lambda n: n and stall())",
        "with made[0]: made[0].state = 1",
    ),
    "a guard's repr": ("waited_for(having('__repr__'))", "made[0].dump()"),
    "an import": ("0", "with_slow_import(region.dump)"),
    "the state's finalizer": ("Region(having('__del__'))", "made.clear()"),
    "a replaced state's finalizer": (
        "Region(having('__del__'))",
        "with made[0]: made[0].state = 0",
    ),
    "a guard's finalizer": ("region.when(having('__del__'))", "made.clear()"),
    "a finalizer behind a capsule": ("Region(having('__del__')).capsule()", "made.clear()"),
    "a weak reference's callback": ("watched(CancelToken())", "made.clear()"),
    "the collector": ("0", "collecting(region.read)"),
    "a shared region's guard": ("SharedRegion(1)", "made[0].run(stall, id)"),
    "a task's guard": ("0", "asyncio.run(region.run_async(stall, id))"),
    "an iterator of regions": ("0", "when_all(stall() for _ in [0])"),
    "a joint guard": ("Region()", "when_all([region, made[0]], stall).run(max)"),
    "a joint body": ("Region()", "when_all([region, made[0]]).run(stall)"),
    "an arm's guard": ("0", "choose([(region, stall, id)])"),
}


@pytest.mark.parametrize("where", CALLS)
def test_the_interpreter_exits_cleanly_with_a_daemon_thread_in(where):
    done = script(PROGRAM, *CALLS[where])
    assert (done.returncode, done.stderr) == (0, "")


def test_a_stopped_thread_keeps_the_stack_that_a_queue_points_into():
    done = script(
        """
        import os, sys, threading, time
        from whenlock import Region

        region, arrived = Region(0), threading.Event()

        def stall(n):
            while n:
                arrived.set()
                time.sleep(0.0005)

        def step_out():  # it stands in line, and then tests the other's guard
            with region:
                region.state = 1
                region.wait(lambda n: n < 0)

        threading.Thread(target=region.run, args=(stall, id), daemon=True).start()
        while not region.waiting:
            time.sleep(0.001)
        threading.Thread(target=step_out, daemon=True).start()
        arrived.wait()

        class Parting:
            def __del__(self, sleep=time.sleep, listdir=os.listdir, write=os.write, len=len):
                sleep(0.05)
                write(1, b"%d" % len(listdir("/proc/self/task")))

        sys.parting = Parting()
        """
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "3", "")
