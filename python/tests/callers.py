"""Every kind of caller behind one front, so that a test is written once for all of them.

Such a test is a coroutine function that takes `me`. A thread's or a greenlet's coroutine never
suspends, since every call that it awaits blocks instead.
"""

import _thread
import asyncio
import contextlib
import functools
import inspect
import sys
import time

import proactor
import pytest
import whenlock

# A hub lasts as long as its thread, so test_gevent.py runs these tests in processes of their own.
IS_FOR_GEVENT = "gevent" in sys.modules
if IS_FOR_GEVENT:
    import gevent.monkey

    start_thread = gevent.monkey.get_original("_thread", "start_new_thread")
    block_thread = gevent.monkey.get_original("time", "sleep")
else:
    import anyio
    import uvloop

    start_thread, block_thread = _thread.start_new_thread, time.sleep


class Child:
    """Awaiting it gives its function's value, its exception's class, or "cancelled"."""

    def __init__(self, me):
        self.me, self.done, self.outcome = me, False, "cancelled"

    async def main(self, function, scope=None):
        try:
            with scope or contextlib.nullcontext():
                self.outcome = await function()
        except Exception as error:
            self.outcome = type(error)
        finally:
            self.done = True

    def __await__(self):
        yield from self.me.soon(lambda: self.done).__await__()
        return self.outcome

    def block(self):
        """Its outcome, for which the whole thread waits."""
        while not self.done:
            block_thread(0.0001)
        return self.outcome


class Caller:
    async def soon(self, happened):
        while not happened():
            await self.pause()

    def start(self, function, *arguments, **options):
        """Another caller of this kind runs a coroutine function, or one of whenlock's calls."""
        child = Child(self)
        is_ours = not inspect.iscoroutinefunction(function)
        self.launch(child, functools.partial(*[self] * is_ours, function, *arguments, **options))
        return child

    async def in_line(self, region, function, *arguments, **options):
        """As `start`, but returns once the call stands in line."""
        before, child = region.waiting, self.start(function, *arguments, **options)
        await self.soon(lambda: region.waiting > before or child.done)
        return child

    def on_thread(self, function, *arguments, **options):
        child = Threads().start(function, *arguments, **options)
        child.me = self
        return child

    async def put(self, region, state):
        async with self.inside(region):
            region.state = state


class Threads(Caller):
    def run(self, coroutine):
        with pytest.raises(StopIteration):
            coroutine.send(None)

    def launch(self, child, function):
        start_thread(self.run, (child.main(function),))

    async def __call__(self, function, *arguments, **options):
        """Makes a call such as `region.run`. Its body may be a coroutine function."""
        return function(*map(self.blocking, arguments), **options)

    def blocking(self, argument):
        def call(*states):
            try:
                argument(*states).send(None)
            except StopIteration as stop:
                return stop.value

        return call if inspect.iscoroutinefunction(argument) else argument

    @contextlib.asynccontextmanager
    async def inside(self, manager):
        with manager as state:
            yield state

    async def pause(self):
        block_thread(0.0001)


class Greenlets(Threads):
    def launch(self, child, function):
        def main():
            with contextlib.suppress(gevent.GreenletExit):
                self.run(child.main(function))

        child.cancel = functools.partial(gevent.spawn(main).kill, block=False)

    async def pause(self):
        gevent.sleep(0.0001)

    async def settle(self):
        gevent.idle()

    def limit(self, seconds):
        return gevent.Timeout(seconds, False)


class Tasks(Caller):
    """Those of asyncio itself, where `cancel` throws once."""

    def __init__(self, runner):
        self.run, self.tasks = runner, []

    def launch(self, child, function):
        self.tasks.append(asyncio.create_task(child.main(function)))
        child.cancel = self.tasks[-1].cancel

    async def __call__(self, function, *arguments, **options):
        """Makes the async form of a call such as `region.run`."""
        owner = whenlock if function is whenlock.choose else function.__self__
        return await getattr(owner, f"{function.__name__}_async")(*arguments, **options)

    def inside(self, manager):
        return manager

    async def pause(self):
        await anyio.lowlevel.checkpoint()

    async def settle(self):
        """Returns once every other task sleeps."""
        await anyio.wait_all_tasks_blocked()

    def limit(self, seconds):
        return anyio.move_on_after(seconds)


class ScopedTasks(Tasks):
    """Those of anyio or trio, which stay cancelled. On trio, anyio's scopes wrap trio's own."""

    def __init__(self, runner):
        async def main(coroutine):
            async with anyio.create_task_group() as self.group:
                await coroutine

        self.run = lambda coroutine: runner(main, coroutine)

    def launch(self, child, function):
        scope = anyio.CancelScope()
        self.group.start_soon(child.main, function, scope)
        child.cancel = scope.cancel


if IS_FOR_GEVENT:
    THREADS, TASKS, GREENLETS = {}, {}, {"gevent": Greenlets}
else:
    THREADS, GREENLETS = {"thread": Threads}, {}
    TASKS = {
        "asyncio": lambda: Tasks(asyncio.run),
        "uvloop": lambda: Tasks(uvloop.run),
        "proactor": lambda: Tasks(proactor.run),
        "trio": lambda: ScopedTasks(functools.partial(anyio.run, backend="trio")),
        "anyio": lambda: ScopedTasks(anyio.run),
        "anyio-proactor": lambda: ScopedTasks(lambda main, it: proactor.run(main(it))),
    }


def for_each(kinds):
    def decorate(test):
        @pytest.mark.parametrize("me", kinds)
        @functools.wraps(test)
        def run(me, **parameters):
            caller = kinds[me]()
            caller.run(test(caller, **parameters))

        return run if kinds else None

    return decorate


for_all_callers = for_each(THREADS | TASKS | GREENLETS)
for_all_loops = for_each(TASKS | GREENLETS)
for_all_tasks = for_each(TASKS)
