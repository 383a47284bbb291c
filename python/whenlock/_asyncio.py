"""How a task of asyncio sleeps. `_tasks.py` describes the functions."""

from __future__ import annotations

import asyncio
import functools
import socket
import sys
import weakref
from collections.abc import Callable, Coroutine
from typing import Any

from whenlock._native import _Wakeups

# By the id of its loop, which keeps it alive until the loop is closed.
_wakeups: weakref.WeakValueDictionary[int, _Wakeups] = weakref.WeakValueDictionary()


def running() -> asyncio.Task[Any] | None:
    return asyncio.current_task() if asyncio._get_running_loop() else None


def wakeups(make: bool) -> _Wakeups | None:
    loop = asyncio.get_running_loop()
    found = _wakeups.get(id(loop))
    if found is None and make:
        found = _Wakeups(loop)
        try:
            loop.add_reader(found.fileno(), found.deliver)
        except NotImplementedError:
            _drive(_listen(loop, found))
        _wakeups[id(loop)] = found
    return found


def nap(
    wakeups: _Wakeups, loop: asyncio.AbstractEventLoop, seconds: float | None, shielded: bool
) -> tuple[asyncio.Future[None], Callable[[], None] | None]:
    future = _Uncancellable(loop=loop) if shielded else loop.create_future()
    future._asyncio_future_blocking = True
    tidy_up = None if seconds is None else loop.call_later(seconds, _ring, future).cancel
    # Unless the task is shielded, anyio cancels it again in every turn, and the loop never idles.
    if shielded and "anyio._backends._asyncio" in sys.modules and (task := running()):
        shield = sys.modules["anyio"].CancelScope(shield=True).__enter__()
        return future, functools.partial(_leave_shield, shield, task, tidy_up)
    return future, tidy_up


def first_stands(first: BaseException, later: BaseException) -> bool:
    return False


class _Uncancellable(asyncio.Future[None]):
    """A task that awaits one sleeps on when it is cancelled, and hears of that when it wakes."""

    def cancel(self, msg: object = None) -> bool:
        return False


def _ring(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def _leave_shield(shield: Any, task: object, stop_timer: Callable[[], None] | None) -> None:
    if stop_timer:
        stop_timer()
    if running() is task:  # the collector may be closing it, and only the task can leave its scope
        shield.__exit__(None, None, None)


class _Borrowed(socket.socket):
    """A socket whose handle somebody else closes."""

    def __del__(self) -> None:
        self.detach()


async def _listen(loop: asyncio.AbstractEventLoop, wakeups: _Wakeups) -> None:
    """For a loop that can wait for a socket only by reading it, as the default one on Windows."""
    bell = _Borrowed(fileno=wakeups.fileno())
    bell.setblocking(False)
    while await loop.sock_recv(bell, 1):
        loop.call_soon(wakeups.deliver)


def _drive(listener: Coroutine[Any, Any, None]) -> None:
    """Runs it without a task, which the program could see in `all_tasks` and cancel."""

    def resume(future: asyncio.Future[object]) -> None:
        if future.cancelled():  # the loop is closing
            listener.close()
        else:
            _drive(listener)

    future = listener.send(None)
    future._asyncio_future_blocking = False
    future.add_done_callback(resume)
