"""How a greenlet sleeps. `_tasks.py` describes the functions.

This comes with the package, and imports no gevent. Importing it later could switch greenlets in the
middle of a call, since monkey patching replaces the import system's locks.
"""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

from whenlock._native import _Wakeups

_READABLE = 1
# A hub sleeps through a signal that goes to another thread. Ctrl-C is promised within 100 ms.
_SIGNAL_INTERVAL = 0.08

# By hub.
_wakeups: weakref.WeakKeyDictionary[object, _Wakeups] = weakref.WeakKeyDictionary()
_listening: weakref.WeakSet[_Sleepers] = weakref.WeakSet()


def running() -> object:
    """gevent makes a thread's hub before it spawns a greenlet there. Until then the thread is an
    ordinary one, and `get_hub` would change that. The hub cannot sleep, so it does not count.
    """
    get_hub = getattr(sys.modules.get("gevent.hub"), "_get_hub", None)
    if get_hub is None or (hub := get_hub()) is None:
        return None
    greenlet = sys.modules["greenlet"].getcurrent()
    return None if greenlet is hub else greenlet


def wakeups(make: bool) -> _Wakeups | None:
    hub = _gevent().get_hub()
    if make and hub not in _wakeups:
        _wakeups[hub] = _Wakeups(_Sleepers())
    return _wakeups.get(hub)


def nap(
    wakeups: _Wakeups, sleepers: _Sleepers, seconds: float | None, shielded: bool
) -> tuple[_Nap, None]:
    """Nothing shields a greenlet, but what is thrown at it comes only once."""
    return _Nap(sleepers, wakeups, seconds), None


def first_stands(first: BaseException, later: BaseException) -> bool:
    """A timeout is caught by its own block, so in place of a `kill` or an outer timeout it would
    undo that. It is started again instead, and ends with its block if `first` leaves that too.
    """
    if isinstance(first, Exception):
        return False
    if isinstance(later, _gevent().Timeout):
        if later is not first and not later.pending:
            later.start()
        return True
    return isinstance(later, Exception) and not isinstance(first, _gevent().Timeout)


def _gevent() -> Any:
    return sys.modules["gevent"]


class _Sleepers:
    """The waiting greenlets of one hub.

    The hub listens for wake-ups only while there are some, so that `gevent.wait` can return.
    """

    def __init__(self) -> None:
        self._count = 0
        self._watchers: list[Any] = []

    def sleep(self, wakeups: _Wakeups, woken: Any, seconds: float | None) -> None:
        self._count += 1
        try:
            if not self._watchers:
                self._listen(wakeups)
            woken.wait(seconds)
        finally:
            self._count -= 1
            if self._count == 0:
                self.stop_listening()

    def _listen(self, wakeups: _Wakeups) -> None:
        hub = _gevent().get_hub()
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
    def __init__(self, sleepers: _Sleepers, wakeups: _Wakeups, seconds: float | None) -> None:
        from gevent.event import Event  # type: ignore[import-untyped]

        self._sleepers, self._wakeups, self._seconds = sleepers, wakeups, seconds
        self._woken = Event()

    def set_result(self, _: None) -> None:
        self._woken.set()

    def sleep(self) -> None:
        if self._woken.is_set():
            _gevent().sleep(0)
        else:
            self._sleepers.sleep(self._wakeups, self._woken, self._seconds)


def _after_fork() -> None:
    """The child's hub goes on running, and must not take the wake-ups of the parent's."""
    for sleepers in _listening:
        sleepers.stop_listening()
    _wakeups.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
