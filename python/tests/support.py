"""Threads for tests. pytest's watchdog bounds every wait here."""

import asyncio
import contextlib
import io
import os
import signal
import sys
import textwrap
import threading
import time
from concurrent.futures import Future

from toolchain import ROOT, attempt


def spawn(function, *arguments):
    """Runs a function on a daemon thread of its own, and returns its future."""
    future = Future()

    def main():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=main, daemon=True).start()
    return future


def until(happened):
    while not happened():
        time.sleep(0.0001)


def waiter(region, function, *arguments):
    """Spawns a call whose guard is false, and returns once it stands in line."""
    before = region.waiting
    future = spawn(function, *arguments)
    until(lambda: region.waiting > before or future.done())
    with region:
        return future


async def waiting(region, awaitable):
    """Starts a task that must wait, and returns once it stands in line."""
    before = region.waiting
    task = asyncio.ensure_future(awaitable)
    while region.waiting == before and not task.done():
        await asyncio.sleep(0)
    return task


def identity(state):
    return state


def together(*states):
    return states


def put(region, state):
    with region:
        region.state = state


def is_free(region):
    """Whether another thread can enter at once."""
    return spawn(lambda: region.run(None, identity, timeout=0)).exception() is None


def are_idle(regions):
    return all(is_free(region) and not region.waiting for region in regions)


@contextlib.contextmanager
def busy(regions):
    """Two threads for each region enter it again and again, and yield only inside."""
    done, running = threading.Event(), threading.Semaphore(0)

    def churn(region):
        running.release()
        while not done.is_set():
            with region:
                time.sleep(0)

    workers = [spawn(churn, region) for region in regions * 2]
    try:
        assert all(running.acquire() for _ in workers)
        yield
    finally:
        done.set()
        for worker in workers:
            worker.result()


@contextlib.contextmanager
def handling(number, handler):
    usual = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, usual)


def script(source, *arguments, **options):
    """Runs source in a fresh interpreter."""
    return attempt(sys.executable, "-c", textwrap.dedent(source), *arguments, timeout=60, **options)


def in_child(function):
    """Whether `function` returns true in the child of a fork."""
    child = os.fork()
    if child == 0:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(60)
        try:
            os._exit(0 if function() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


def recipe_pool(limit):
    """A pool made by the very code of docs/recipes.md."""
    source = (ROOT / "docs/recipes.md").read_text().split("## Pool")[1].split("```python")[1]
    names = {"__name__": __name__}
    exec(compile(source.split("async def query")[0], "recipe", "exec"), names)
    return names["Pool"](io.StringIO, limit)
