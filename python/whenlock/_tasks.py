"""The coroutines behind `async with`, `run_async` and `wait_async`."""

from __future__ import annotations

import asyncio
import inspect
import sys
import weakref
from collections.abc import Awaitable, Callable, Coroutine
from types import FrameType
from typing import Any, TypeVar

from whenlock._native import Entry, NotHeld, Region, _Attempt, _Hold, _leave, _Wakeups

T = TypeVar("T")
R = TypeVar("R")

# The addresses of a context manager and of its `async with` statement, which is 0 if there is none.
Block = tuple[int, int]

if sys.version_info >= (3, 11):
    Timeout = TimeoutError
else:

    class Timeout(TimeoutError, asyncio.TimeoutError):
        """What `except` catches by either name, as it does from Python 3.11 on."""


# By the id of its loop, which keeps it alive until the loop is closed.
_wakeups: weakref.WeakValueDictionary[int, _Wakeups] = weakref.WeakValueDictionary()


def _wakeups_of(loop: asyncio.AbstractEventLoop) -> _Wakeups:
    wakeups = _wakeups.get(id(loop))
    if wakeups is None:
        wakeups = _Wakeups(loop)
        loop.add_reader(wakeups.fileno(), wakeups.deliver)
        _wakeups[id(loop)] = wakeups
    return wakeups


def current() -> object:
    """What stands for the running task, if there is one."""
    loop = asyncio._get_running_loop()
    task = asyncio.current_task(loop) if loop else None
    return weakref.ref(task) if task else None


def _as_generator(frame: FrameType | None) -> int | None:
    return id(frame) if frame and frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR else None


def running_generators() -> list[int]:
    """What stands for each async generator that the running task is in."""
    # An eager task starts on top of its parent's frames, so the search ends at its own first one.
    task = asyncio.current_task()
    first = getattr(task.get_coro(), "cr_frame", None) if task else None
    frame: FrameType | None = sys._getframe()
    found = []
    while frame and frame is not first:
        if generator := _as_generator(frame):
            found.append(generator)
        frame = frame.f_back
    return found


class _Uncancellable(asyncio.Future[bool]):
    """A task that awaits one sleeps on when it is cancelled, and hears of that when it wakes."""

    def cancel(self, msg: object = None) -> bool:
        return False


def _fire(future: asyncio.Future[bool]) -> None:
    if not future.done():
        future.set_result(True)


async def _sleep(attempt: _Attempt[Any], wakeups: _Wakeups, future: asyncio.Future[bool]) -> bool:
    """Returns when the attempt should be polled again, and says whether its timer fired."""
    wakeups.futures[attempt.key] = future
    patience = attempt.patience()
    timer = None if patience is None else future.get_loop().call_later(patience, _fire, future)
    try:
        return await future
    finally:
        wakeups.futures.pop(attempt.key, None)
        if timer:
            timer.cancel()


async def enter(entry: Entry[T], block: Block | _Hold) -> T:
    """Begins a block, or resumes a hold that has stepped out."""
    loop = asyncio.get_running_loop()
    wakeups = _wakeups_of(loop)
    if isinstance(block, _Hold):
        attempt = block.resuming(entry, wakeups)
    else:
        _, is_statement = block
        generator = _as_generator(sys._getframe().f_back) if is_statement else None
        attempt = _Attempt(
            entry, weakref.ref(asyncio.current_task(loop)), block, generator, wakeups
        )
    try:
        timer_fired = False
        while (inside := attempt.poll(timer_fired)) is None:
            timer_fired = await _sleep(attempt, wakeups, loop.create_future())
    except BaseException:
        attempt.abandon()
        raise
    return inside[0]


async def leave(region: Region[Any], block: Block) -> None:
    # There is no running loop when the collector closes a coroutine.
    _leave(region, current(), block, _wakeups.get(id(asyncio._get_running_loop())))


async def run(entry: Entry[T], body: Callable[[T], R | Awaitable[R]]) -> R:
    async with entry as state:
        value = body(state)
        return await value if inspect.isawaitable(value) else value


def wait(entry: Entry[T]) -> Coroutine[Any, Any, T]:
    # The caller's hold is looked up now, since `wait_for` may run the coroutine in another task.
    return _wait(entry, _Hold.of_caller(entry))


async def _wait(entry: Entry[T], callers_hold: _Hold | None) -> T:
    hold = _Hold.of_caller(entry) or callers_hold
    if hold is None:
        raise NotHeld("wait_async() works only inside the region: enter it with `async with` first")
    if inside := hold.test(entry):
        return inside[0]
    try:
        hold.step_out(entry, _wakeups_of(asyncio.get_running_loop()))
        return await enter(entry, hold)
    except GeneratorExit:  # closed by the collector, so it cannot await
        raise
    except BaseException as error:
        timed_out = isinstance(error, TimeoutError)
        await _come_back(entry, hold, after_the_others=timed_out)
        if timed_out and (inside := hold.test(entry)):
            return inside[0]
        raise


async def _come_back(entry: Entry[Any], hold: _Hold, after_the_others: bool) -> None:
    """Enters again. A cancellation or a signal handler's exception is put off until then."""
    loop = asyncio.get_running_loop()
    wakeups = _wakeups_of(loop)
    attempt, put_off, timer_fired = hold.returning(entry, wakeups), None, False
    try:
        while hold.is_out(entry):
            try:
                if after_the_others:  # with a timeout of 0, the loop has not had a turn yet
                    after_the_others = False
                    await asyncio.sleep(0)
                elif attempt.poll(timer_fired) is None:
                    timer_fired = await _sleep(attempt, wakeups, _Uncancellable(loop=loop))
            except (GeneratorExit, RuntimeError):  # closed by the collector, or in a fork's child
                raise
            except BaseException as error:
                put_off = error
    finally:
        attempt.abandon()
    if put_off:
        raise put_off
