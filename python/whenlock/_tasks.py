"""The coroutines behind the `_async` calls, under every library alike.

What differs by library is in a file of its own, which has a row in `callers/libraries.rs` and
these functions:

- `running()` gives the running task or greenlet, or None if this library does not run the caller.
- `wakeups(make)` gives the running loop's `_Wakeups`, if it has them or is to `make` them.
- `nap(wakeups, loop, seconds, shielded)` gives something to sleep on, and a function to call
  afterwards or None. The nap ends when its `set_result` is called, or after `seconds`. If it is
  `shielded`, cancelling the task does not end it.
- `first_stands(first, later)` says which of two exceptions to raise, when both came before a wait
  from inside was back.
- `finish(wait)` is what a task awaits to take the steps of `wait`, each of which yields a nap. A
  greenlet needs none, since the module calls each nap's `sleep` for it. Nor does asyncio, whose
  naps are futures.
"""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Awaitable, Callable
from types import FrameType
from typing import Any, TypeVar

from whenlock import _asyncio
from whenlock._native import (
    Cancelled,
    CancelToken,
    Entry,
    JointEntry,
    Timeout,
    _enter,
    _leave,
    _wait,
)

T = TypeVar("T")
R = TypeVar("R")


def running_generators() -> list[int]:
    """What stands for each async generator that the running task is in."""
    # An eager task starts on top of its parent's frames, so the search ends at its own first one.
    task = _asyncio.running()
    first = getattr(task.get_coro(), "cr_frame", None) if task else None
    frame: FrameType | None = sys._getframe()
    found = []
    while frame and frame is not first:
        if frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR:
            found.append(id(frame))
        frame = frame.f_back
    return found


async def enter(manager: object) -> object:
    """`__aenter__`, when it is called by hand."""
    return await _enter(manager)


async def leave(manager: object) -> None:
    """`__aexit__`, when it is called by hand."""
    _leave(manager)


async def run(entry: Entry[Any], body: Callable[..., R | Awaitable[R]], is_joint: bool) -> R:
    async with entry as state:
        value = body(*state) if is_joint else body(state)
        return await value if inspect.isawaitable(value) else value


async def choose(
    choice: JointEntry[int, Any], bodies: list[Callable[[Any], R | Awaitable[R]]]
) -> tuple[int, R]:
    async with choice as (index, state):
        value = bodies[index](state)
        return index, await value if inspect.isawaitable(value) else value


async def wait(entry: Entry[T], callers_hold: object) -> T:
    return await _wait(entry, callers_hold)


async def wait_for_token(token: CancelToken, never_enters: Entry[None]) -> bool:
    with contextlib.suppress(Cancelled, Timeout):
        await _enter(never_enters)
    return token.cancelled
