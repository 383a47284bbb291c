"""The coroutines behind the `_async` calls, under asyncio and trio alike."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import sys
from collections.abc import Awaitable, Callable, Coroutine
from types import FrameType, ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from whenlock import _asyncio
from whenlock._native import (
    Cancelled,
    CancelToken,
    Entry,
    JointEntry,
    NotHeld,
    Region,
    Timeout,
    _enter,
    _Hold,
    _leave,
)

if TYPE_CHECKING:
    from whenlock._native import _Choice

T = TypeVar("T")
R = TypeVar("R")


def running_generators() -> list[int]:
    """What stands for each async generator that the running task is in."""
    # An eager task starts on top of its parent's frames, so the search ends at its own first one.
    task = asyncio.current_task() if asyncio._get_running_loop() else None
    first = getattr(task.get_coro(), "cr_frame", None) if task else None
    frame: FrameType | None = sys._getframe()
    found = []
    while frame and frame is not first:
        if frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR:
            found.append(id(frame))
        frame = frame.f_back
    return found


async def enter(entry: Entry[T], manager: object) -> T:
    """`__aenter__`, when it is called by hand."""
    return await _enter(entry, manager)


async def leave(held: Region[Any] | JointEntry, manager: object) -> None:
    """`__aexit__`, when it is called by hand."""
    _leave(held, manager)


async def run(entry: Entry[T], body: Callable[[T], R | Awaitable[R]]) -> R:
    async with entry as state:
        value = body(state)
        return await value if inspect.isawaitable(value) else value


async def run_all(entry: JointEntry, body: Callable[..., R | Awaitable[R]]) -> R:
    async with entry as states:
        value = body(*states)
        return await value if inspect.isawaitable(value) else value


async def choose(choice: _Choice, bodies: list[Callable[[Any], R | Awaitable[R]]]) -> tuple[int, R]:
    async with choice as (index, state):
        value = bodies[index](state)
        return index, await value if inspect.isawaitable(value) else value


async def wait_for_token(token: CancelToken, timeout: float | None, deadline: float | None) -> bool:
    with contextlib.suppress(Cancelled, Timeout):
        await Region(False).run_async(bool, id, timeout=timeout, deadline=deadline, token=token)
    return token.cancelled


def wait(entry: Entry[T]) -> Coroutine[Any, Any, T]:
    # The caller's hold is looked up now, since `wait_for` may run the coroutine in another task.
    return _wait(entry, _Hold.of_caller(entry))


async def _wait(entry: Entry[T], callers_hold: _Hold | None) -> T:
    hold = _Hold.of_caller(entry) or callers_hold
    if hold is None:
        raise NotHeld("wait_async() works only inside the region: enter it with `async with` first")
    trio = sys.modules["whenlock._trio"] if _Hold.is_trio() else None
    if trio:
        await trio.checkpoint()
    if inside := hold.test(entry):
        return inside[0]
    try:
        hold.step_out(entry)
        resuming = hold.resuming(entry)
        state: T = await (trio.enter(resuming) if trio else resuming)
        return state
    except GeneratorExit:  # closed by the collector, so it cannot await
        raise
    except BaseException as error:
        timed_out = isinstance(error, Timeout)
        await _come_back(trio or _asyncio, entry, hold, after_the_others=timed_out)
        if timed_out and (inside := hold.test(entry)):
            return inside[0]
        raise


async def _come_back(
    library: ModuleType, entry: Entry[Any], hold: _Hold, after_the_others: bool
) -> None:
    """Enters again. A cancellation or a signal handler's exception is put off until then."""
    returning, put_off = hold.returning(entry), None
    try:
        while hold.is_out(entry):
            try:
                if after_the_others:  # with a timeout of 0, the loop has not had a turn yet
                    after_the_others = False
                    await library.let_others_run()
                else:
                    await library.come_back(returning)
            except (GeneratorExit, RuntimeError):  # closed by the collector, or in a fork's child
                raise
            except BaseException as error:
                put_off = error
    finally:
        returning.close()
    if put_off:
        raise put_off
