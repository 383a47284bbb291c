"""How a greenlet sleeps. This is imported only once the program has made a hub of gevent."""

from __future__ import annotations

import contextlib
import os
import weakref
from collections.abc import Callable
from typing import Any

import gevent  # type: ignore[import-untyped]
import gevent.event  # type: ignore[import-untyped]

from whenlock._native import Cancelled, CancelToken, Region, Timeout, _Wakeups

_READABLE = 1
# A hub sleeps through a signal that goes to another thread. Ctrl-C is promised within 100 ms.
_SIGNAL_INTERVAL = 0.08

# By hub.
_wakeups: weakref.WeakKeyDictionary[object, _Wakeups] = weakref.WeakKeyDictionary()
_listening: weakref.WeakSet[_Sleepers] = weakref.WeakSet()


def wakeups() -> _Wakeups:
    hub = gevent.get_hub()
    found = _wakeups.get(hub)
    if found is None:
        found = _wakeups[hub] = _Wakeups(_Sleepers(), is_asyncio=False)
    return found


class _Sleepers:
    """The waiting greenlets of one hub.

    The hub listens for wake-ups only while there are some, so that `gevent.wait` can return.
    """

    def __init__(self) -> None:
        self._count = 0
        self._watchers: list[Any] = []

    def nap(self, wakeups: _Wakeups, patience: float | None) -> _Nap:
        return _Nap(self, wakeups, patience)

    def sleep(self, wakeups: _Wakeups, woken: Any, patience: float | None) -> None:
        self._count += 1
        try:
            if not self._watchers:
                self._listen(wakeups)
            woken.wait(patience)
        finally:
            self._count -= 1
            if self._count == 0:
                self.stop_listening()

    def _listen(self, wakeups: _Wakeups) -> None:
        hub = gevent.get_hub()
        _listening.add(self)
        self._start(hub.loop.io(wakeups.fileno(), _READABLE), wakeups.deliver)
        if hub.main_hub:  # any Python code lets the handlers run
            self._start(hub.loop.timer(_SIGNAL_INTERVAL, _SIGNAL_INTERVAL), lambda: None)

    def _start(self, watcher: Any, callback: Callable[[], None]) -> None:
        self._watchers.append(watcher)
        watcher.start(callback)

    def stop_listening(self) -> None:
        while self._watchers:
            watcher = self._watchers.pop()
            watcher.stop()
            watcher.close()


class _Nap:
    """One sleep. It ends when it is woken, or after `patience` seconds."""

    def __init__(self, sleepers: _Sleepers, wakeups: _Wakeups, patience: float | None) -> None:
        self._sleepers, self._wakeups, self._patience = sleepers, wakeups, patience
        self._woken = gevent.event.Event()

    def set_result(self, _: None) -> None:
        self._woken.set()

    def sleep(self) -> None:
        if self._woken.is_set():
            let_others_run()
        else:
            self._sleepers.sleep(self._wakeups, self._woken, self._patience)


def let_others_run() -> None:
    gevent.sleep(0)


def first_stands(first: BaseException, later: BaseException) -> bool:
    """Which of two exceptions to raise, when both came before a wait was back inside.

    A timeout is caught by its own block, so in place of a `kill` or an outer timeout it would undo
    that. It is started again instead, and ends with its block if `first` leaves that too.
    """
    if isinstance(first, Exception):
        return False
    if isinstance(later, gevent.Timeout):
        if later is not first and not later.pending:
            later.start()
        return True
    return isinstance(later, Exception) and not isinstance(first, gevent.Timeout)


def wait_for_token(token: CancelToken, timeout: float | None, deadline: float | None) -> None:
    with contextlib.suppress(Cancelled, Timeout):
        Region(False).run(bool, id, timeout=timeout, deadline=deadline, token=token)


def _after_fork() -> None:
    """The child's hub goes on running, and must not take the wake-ups of the parent's."""
    for sleepers in _listening:
        sleepers.stop_listening()
    _wakeups.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
