"""How a task of asyncio sleeps, and how its loop hears that it has been woken."""

from __future__ import annotations

import asyncio
import socket
import sys
import weakref
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any

from whenlock._native import _Wakeups

if TYPE_CHECKING:
    from whenlock._native import _Entering

# By the id of its loop, which keeps it alive until the loop is closed.
_wakeups: weakref.WeakValueDictionary[int, _Wakeups] = weakref.WeakValueDictionary()


def wakeups_of(loop: asyncio.AbstractEventLoop, make: bool) -> _Wakeups | None:
    wakeups = _wakeups.get(id(loop))
    if wakeups is None and make:
        wakeups = _Wakeups(loop, is_asyncio=True)
        try:
            loop.add_reader(wakeups.fileno(), wakeups.deliver)
        except NotImplementedError:
            _drive(_listen(loop, wakeups))
        _wakeups[id(loop)] = wakeups
    return wakeups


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


class _Uncancellable(asyncio.Future[None]):
    """A task that awaits one sleeps on when it is cancelled, and hears of that when it wakes."""

    def cancel(self, msg: object = None) -> bool:
        return False


def uncancellable(loop: asyncio.AbstractEventLoop) -> asyncio.Future[None]:
    return _Uncancellable(loop=loop)


def _ring(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def set_alarm(seconds: float, future: asyncio.Future[None]) -> asyncio.TimerHandle:
    return future.get_loop().call_later(seconds, _ring, future)


async def let_others_run() -> None:
    await asyncio.sleep(0)


async def come_back(returning: _Entering[object]) -> None:
    # Unless the task is shielded, anyio cancels it again in every turn, and the loop never idles.
    if "anyio._backends._asyncio" not in sys.modules or asyncio.current_task() is None:
        await returning
        return
    shield = sys.modules["anyio"].CancelScope(shield=True).__enter__()
    try:
        await returning
    except GeneratorExit:  # closed by the collector, and only the task can leave its scope
        shield = None
        raise
    finally:
        if shield is not None:
            shield.__exit__(None, None, None)
