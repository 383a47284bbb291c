"""A region and its bytes of state, shared between processes."""

from __future__ import annotations

import contextlib
import operator
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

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
    somebody has called `repair`. Guards run on the calling thread, with a read-only view. Read mode
    and async waits raise `Unsupported`.

    Pass it to `multiprocessing` children, or have any process of the same user `open` its name.
    With a `name` that exists already, this opens that region, so racing creators get the same one.

    The process that made the region removes the name when this object is collected, or at exit,
    unless `keep` is true. If the region was given no name, that happens even if the process is
    killed. A child that sends its region to its parent, as a pool's worker does by returning it,
    shares that duty with the parent. Processes that have it open go on using it.
    """

    _name: str
    _size: int
    _ownership: _names.Ownership | None = None
    _removal: Finalize[None] | None = None

    def __new__(cls, size: int, *, name: str | None = None, keep: bool = False) -> Self:
        if not 0 < operator.index(size) <= _LARGEST:
            raise ValueError(f"size must be a positive number of bytes, at most {_LARGEST}")
        return cls._attach(_names.fresh(keep) if name is None else name, size, keep)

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
    def _receive(cls, name: str, claim: str, owner: int) -> Self:
        region = cls.open(name)
        if owner != os.getpid():
            _names.Ownership(name, claim).let_go()
        elif ownership := _names.Ownership.receive(name, claim):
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
        # A child may drop the region, or end, before its parent has read the pickle.
        if self._ownership and (parent := _names.parent()) and (claim := self._ownership.send()):
            return type(self)._receive, (self._name, claim, parent)
        return type(self).open, (self._name,)

    def __repr__(self) -> str:
        return (
            f"<whenlock.SharedRegion {self._name!r}: {self._size} bytes{', closed' * self.closed}>"
        )
