"""How a task of trio sleeps. This is imported only once the program has imported trio."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

import trio
from trio.lowlevel import checkpoint as checkpoint

from whenlock._native import _Wakeups

if TYPE_CHECKING:
    from whenlock._native import _Entering

T = TypeVar("T")

_wakeups: trio.lowlevel.RunVar[_Wakeups | None] = trio.lowlevel.RunVar("whenlock", None)


def running_task() -> trio.lowlevel.Task | None:
    try:
        return trio.lowlevel.current_task()
    except RuntimeError:
        return None


def wakeups(make: bool) -> _Wakeups | None:
    if make and _wakeups.get() is None:
        _wakeups.set(_Wakeups(_Sleepers(), is_asyncio=False))
    return _wakeups.get()


class _Sleepers:
    """The waiting tasks of one run. One at a time listens for wake-ups on behalf of all.

    A system task could do that, but trio cancels it while others may still have to come back.
    """

    def __init__(self) -> None:
        self._listening = trio.Lock()

    def nap(self, wakeups: _Wakeups, patience: float | None) -> _Nap:
        return _Nap(wakeups, self._listening, patience)


class _Nap:
    """One sleep. It ends when it is woken, or after `patience` seconds."""

    def __init__(self, wakeups: _Wakeups, listening: trio.Lock, patience: float | None) -> None:
        self._wakeups, self._listening = wakeups, listening
        self._scope = trio.CancelScope() if patience is None else trio.move_on_after(patience)

    def set_result(self, _: None) -> None:
        self._scope.cancel()

    async def sleep(self) -> None:
        with self._scope:
            async with self._listening:
                while True:
                    await trio.lowlevel.wait_readable(self._wakeups.fileno())
                    self._wakeups.deliver()


async def _finish(entering: _Entering[T]) -> T:
    while True:
        try:
            nap = next(entering)
        except StopIteration as stop:
            state: T = stop.value
            return state
        await nap.sleep()


async def _enter(entering: _Entering[T]) -> T:
    try:
        await checkpoint()  # first, so that the task does not yield while it holds the region
        return await _finish(entering)
    finally:
        entering.close()


async def let_others_run() -> None:
    await trio.lowlevel.cancel_shielded_checkpoint()


async def _come_back(returning: _Entering[object]) -> None:
    with trio.CancelScope(shield=True):
        await _finish(returning)


# Ctrl-C arrives only at their checkpoints, and so never just after they have got in.
enter = trio.lowlevel.enable_ki_protection(_enter)
come_back = trio.lowlevel.enable_ki_protection(_come_back)
