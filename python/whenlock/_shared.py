"""A region and its bytes of state, shared between processes."""

from __future__ import annotations

import contextlib
import operator
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from whenlock import _names
from whenlock._native import _Segment, _SharedBase

if TYPE_CHECKING:
    from multiprocessing.util import Finalize

    from typing_extensions import Self

# Half of what can be addressed. The system refuses far less than that, with an `OSError`.
_LARGEST = sys.maxsize // 2 + 1


class SharedRegion(_SharedBase):
    """A `Region` between processes, any of which may be killed at any moment. It needs Linux.

    Its state is `size` bytes, zero at first. A body gets them as a writable `memoryview`, which is
    released when the body ends. After a death inside a body, every way in raises `OwnerDied` until
    somebody has called `repair`. Guards run on the calling thread, with a read-only view. Read
    mode, `post` and async waits raise `Unsupported`, and `fair=True` is a `ValueError`.

    Pass it to `multiprocessing` children, or have any process of the same user `open` its name.
    With a `name` that exists already, this opens that region, so racing creators get the same one.

    The process that made the region removes the name when this object is collected, or at exit,
    unless `keep` is true. A child that sends its region to its parent, as a pool's worker does by
    returning it, shares that duty with the parent. Processes that have it open go on using it.

    A region that was given no name shares that duty with whoever it is sent to, through a pool, a
    pipe or a queue, and keeps its name on the way. The name goes even if they are killed.
    """

    _name: str
    _size: int
    _is_unnamed = False
    _ownership: _names.Ownership | None = None
    _removal: Finalize[None] | None = None

    def __new__(
        cls, size: int, *, name: str | None = None, keep: bool = False, fair: Literal[False] = False
    ) -> Self:
        if fair:
            raise ValueError(
                "a SharedRegion cannot be fair, since a process that stopped while it had the turn "
                "would hold up all the rest: use a Region within one process"
            )
        if not 0 < operator.index(size) <= _LARGEST:
            raise ValueError(f"size must be a positive number of bytes, at most {_LARGEST}")
        region = cls._attach(_names.fresh(keep) if name is None else name, size, keep)
        region._is_unnamed = name is None
        return region

    @classmethod
    def open(cls, name: str) -> Self:
        """The region of that name, made by any process in any language."""
        return cls._attach(name, None, keep=True)

    @classmethod
    def _attach(cls, name: str, size: int | None, keep: bool) -> Self:
        import ctypes  # here, like multiprocessing, so that `import whenlock` stays quick

        segment = _Segment(name, size)
        start, size = segment.layout()
        memory = (ctypes.c_ubyte * size).from_address(start)
        vars(memory)["segment"] = segment  # so that no view outlives the mapping
        region = _SharedBase.__new__(cls, segment, memoryview(memory).cast("B"))
        region._name, region._size = name, size
        if segment.created and not keep:
            region._own(_names.Ownership(name))
        return region

    def _own(self, ownership: _names.Ownership) -> None:
        from multiprocessing.util import Finalize

        self._ownership = ownership
        # Unlike atexit, this runs in multiprocessing's children too, never in a mere fork, and
        # with this priority only after the process's own children have been joined.
        self._removal = Finalize(self, ownership.let_go, exitpriority=-1)

    @classmethod
    def _receive(cls, name: str, claim: str, tag: _names.Tag, keeper: int | None) -> Self:
        """The process `keeper` becomes an owner. With None, whichever process this is does."""
        region = cls.open(name)
        if keeper not in (None, os.getpid()):
            _names.Ownership(name, claim).let_go()
        elif ownership := _names.Ownership.receive(name, claim, tag):
            region._is_unnamed = keeper is None
            region._own(ownership)
        return region

    def unlink(self) -> None:
        """Remove the name now. Processes that have the region open go on using it."""
        if self._removal:
            self._removal.cancel()
        if self._ownership:
            self._ownership.drop_claims()
        with contextlib.suppress(FileNotFoundError):
            _Segment.unlink(self._name)

    @property
    def name(self) -> str:
        """What `open`, and `whenlock_shared_open` in C, know it by."""
        return self._name

    @property
    def size(self) -> int:
        """The number of bytes of state."""
        return self._size

    def __reduce__(self) -> tuple[Callable[..., SharedRegion], tuple[object, ...]]:
        from multiprocessing.context import get_spawning_popen

        # A name that the program chose goes when the program expects it to, so only a child that
        # hands its region to its parent passes that on.
        keeper = None if self._is_unnamed else _names.parent()
        if self._ownership and (self._is_unnamed or keeper) and (sent := self._ownership.send()):
            # A new process forgets its finalizers after reading its arguments, so it keeps nothing.
            return type(self)._receive, (self._name, *sent, 0 if get_spawning_popen() else keeper)
        return type(self).open, (self._name,)

    def __repr__(self) -> str:
        return (
            f"<whenlock.SharedRegion {self._name!r}: {self._size} bytes{', closed' * self.closed}>"
        )
