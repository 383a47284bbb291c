"""How a task of trio sleeps. `_tasks.py` describes the functions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypeVar

import trio

from whenlock._native import _Wakeups

if TYPE_CHECKING:
    from whenlock._native import _Wait

T = TypeVar("T")

_wakeups: trio.lowlevel.RunVar[_Wakeups | None] = trio.lowlevel.RunVar("whenlock", None)


def running() -> trio.lowlevel.Task | None:
    try:
        return trio.lowlevel.current_task()
    except RuntimeError:
        return None


def wakeups(make: bool) -> _Wakeups | None:
    if running() is None:
        return None
    if make and _wakeups.get() is None:
        # One waiting task at a time has this lock, and listens for wake-ups on behalf of all. A
        # system task could do that, but trio cancels it while others may still have to come back.
        _wakeups.set(_Wakeups(trio.Lock()))
    return _wakeups.get()


def nap(
    wakeups: _Wakeups, listening: trio.Lock, seconds: float | None, shielded: bool
) -> tuple[_Nap, None]:
    deadline = math.inf if seconds is None else trio.current_time() + seconds
    return _Nap(wakeups, listening, trio.CancelScope(deadline=deadline, shield=shielded)), None


def first_stands(first: BaseException, later: BaseException) -> bool:
    return False


async def finish(wait: _Wait[T]) -> T:
    try:
        await trio.lowlevel.checkpoint()  # first, so that it does not yield with the region
        nap = next(wait)
        while True:
            try:
                await nap.sleep()
            except GeneratorExit:  # closed by the collector, so it cannot await
                raise
            except BaseException as error:
                nap = wait.throw(error)
            else:
                nap = next(wait)
    except StopIteration as stop:
        state: T = stop.value
        return state
    finally:
        wait.close()


# Ctrl-C arrives only at its checkpoints, and so never just after it has got in.
finish = trio.lowlevel.enable_ki_protection(finish)


class _Nap:
    def __init__(self, wakeups: _Wakeups, listening: trio.Lock, scope: trio.CancelScope) -> None:
        self._wakeups, self._listening, self._scope = wakeups, listening, scope

    def set_result(self, _: None) -> None:
        self._scope.cancel()

    async def sleep(self) -> None:
        with self._scope:
            async with self._listening:
                while True:
                    await trio.lowlevel.wait_readable(self._wakeups.fileno())
                    self._wakeups.deliver()
