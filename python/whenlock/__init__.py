"""Conditional critical regions: wait until a condition holds, and never call notify.

    jobs = Region(deque())

    with jobs.when(lambda q: len(q) < 8) as q:      # a producer
        q.append(job)

    job = jobs.run(lambda q: q, deque.popleft)      # a consumer

Every exit from a region checks who may go next, so no wake-up can be forgotten.

Threads and gevent's greenlets enter with `with`, and tasks of asyncio, trio and anyio with
`async with`, all on the same region. `when_all` and `choose` wait on several regions, a
`CancelToken` ends waits, and a `SharedRegion` works between processes.
"""

from pathlib import Path as _Path

from whenlock import _gevent as _gevent
from whenlock import _native
from whenlock._native import (
    Cancelled,
    CancelToken,
    Closed,
    Deadlock,
    Entry,
    Field,
    GuardFalse,
    InvariantError,
    JointEntry,
    NotHeld,
    OwnerDied,
    Region,
    Timeout,
    Unsupported,
)
from whenlock._native import __version__ as __version__
from whenlock._several import choose, choose_async, when_all
from whenlock._shared import SharedRegion

__all__ = [
    "CancelToken",
    "Cancelled",
    "Closed",
    "Deadlock",
    "Entry",
    "Field",
    "GuardFalse",
    "InvariantError",
    "JointEntry",
    "NotHeld",
    "OwnerDied",
    "Region",
    "SharedRegion",
    "Timeout",
    "Unsupported",
    "choose",
    "choose_async",
    "get_include",
    "get_library",
    "when_all",
]


def get_include() -> str:
    """The directory with the C and C++ headers, for building an extension."""
    return str(_Path(__file__).with_name("include"))


def get_library() -> str:
    """The shared library for an extension to link with. It has the whole C API.

    Import `whenlock` before the extension, and the loader finds it without a search path.
    """
    return _native.__file__
