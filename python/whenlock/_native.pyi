from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from types import GenericAlias, TracebackType
from typing import (
    Any,
    Generic,
    Literal,
    SupportsIndex,
    TypeAlias,
    TypeVar,
    final,
    overload,
    type_check_only,
)

from typing_extensions import Buffer, CapsuleType, Self, TypeVarTuple, Unpack, disjoint_base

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
    "Timeout",
    "Unsupported",
    "_Segment",
    "_SharedBase",
    "_Wakeups",
    "__version__",
    "_choose",
    "_choose_async",
    "_enter",
    "_leave",
    "_wait",
    "_when_all",
]

_T = TypeVar("_T")
_S = TypeVar("_S")
_R = TypeVar("_R")
_Ts = TypeVarTuple("_Ts", default=Unpack[tuple[Any, ...]])
_Guard: TypeAlias = Callable[[_T], object]
_Key: TypeAlias = Callable[[_T], SupportsIndex]
_Soon: TypeAlias = Coroutine[Any, Any, _R]

__version__: str

class Cancelled(Exception): ...
class Closed(Exception): ...
class Deadlock(RuntimeError): ...
class GuardFalse(Exception): ...
class InvariantError(AssertionError): ...
class NotHeld(RuntimeError): ...
class OwnerDied(Exception): ...
class Timeout(TimeoutError): ...
class Unsupported(RuntimeError): ...

@final
class CancelToken:
    def __new__(
        cls,
        parent: CancelToken | None = None,
        *,
        timeout: float | None = None,
        deadline: float | None = None,
    ) -> CancelToken: ...
    def cancel(self) -> None: ...
    @property
    def cancelled(self) -> bool: ...
    @property
    def deadline(self) -> float | None: ...
    def wait(self, timeout: float | None = None, *, deadline: float | None = None) -> bool: ...
    def wait_async(
        self, timeout: float | None = None, *, deadline: float | None = None
    ) -> _Soon[bool]: ...

@final
class Entry(Generic[_T]):
    @property
    def region(self) -> Region[_T]: ...
    def run(self, body: Callable[[_T], _R], /) -> _R: ...
    def wait(self) -> _T: ...
    @overload
    def run_async(self, body: Callable[[_T], Awaitable[_R]], /) -> _Soon[_R]: ...
    @overload
    def run_async(self, body: Callable[[_T], _R], /) -> _Soon[_R]: ...
    def wait_async(self) -> _Soon[_T]: ...
    def __enter__(self) -> _T: ...
    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> None: ...
    def __aenter__(self) -> _Soon[_T]: ...
    def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> _Soon[None]: ...
    @classmethod
    def __class_getitem__(cls, key: Any, /) -> GenericAlias: ...

@disjoint_base
class Region(Generic[_T]):
    @overload
    def __new__(
        cls,
        *,
        engine: Literal["relay", "rem"] = "relay",
        fair: bool = False,
        name: str | None = None,
        invariant: _Guard[None] | None = None,
        counters: bool = False,
    ) -> Region[None]: ...
    @overload
    def __new__(
        cls,
        state: _T,
        *,
        engine: Literal["relay", "rem"] = "relay",
        fair: bool = False,
        name: str | None = None,
        invariant: _Guard[_T] | None = None,
        counters: bool = False,
    ) -> Region[_T]: ...
    @overload
    @staticmethod
    def adopt(handle: int | CapsuleType, *, owner: object = None) -> Region[None]: ...
    @overload
    @staticmethod
    def adopt(handle: int | CapsuleType, state: _S, *, owner: object = None) -> Region[_S]: ...
    def when(
        self,
        guard: _Guard[_T] | None = None,
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def read(
        self,
        guard: _Guard[_T] | None = None,
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def enter_if(
        self,
        guard: _Guard[_T],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
    ) -> Entry[_T]: ...
    def when_equal(
        self,
        key: _Key[_T],
        target: SupportsIndex,
        *,
        read: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def when_not_equal(
        self,
        key: _Key[_T],
        target: SupportsIndex,
        *,
        read: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def when_at_least(
        self,
        key: _Key[_T],
        target: SupportsIndex,
        *,
        read: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def when_at_most(
        self,
        key: _Key[_T],
        target: SupportsIndex,
        *,
        read: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> Entry[_T]: ...
    def run(
        self,
        guard: _Guard[_T] | None,
        body: Callable[[_T], _R],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> _R: ...
    @overload
    def run_async(
        self,
        guard: _Guard[_T] | None,
        body: Callable[[_T], Awaitable[_R]],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> _Soon[_R]: ...
    @overload
    def run_async(
        self,
        guard: _Guard[_T] | None,
        body: Callable[[_T], _R],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> _Soon[_R]: ...
    def wait(
        self,
        guard: _Guard[_T],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> _T: ...
    def wait_async(
        self,
        guard: _Guard[_T],
        *,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> _Soon[_T]: ...
    def choose(
        self,
        arms: Iterable[tuple[_Guard[_T] | None, Callable[[_T], _R]]],
        *,
        ordered: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        token: CancelToken | None = None,
        nested: bool = False,
    ) -> tuple[int, _R]: ...
    def post(self, body: Callable[[_T], object]) -> None: ...
    def close(self, *, drain: bool = False) -> None: ...
    @property
    def state(self) -> _T: ...
    @state.setter
    def state(self, state: _T) -> None: ...
    @property
    def closed(self) -> bool: ...
    @property
    def held(self) -> bool: ...
    @property
    def held_by_me(self) -> bool: ...
    @property
    def waiting(self) -> int: ...
    @property
    def engine(self) -> Literal["relay", "rem", "shared"]: ...
    @property
    def fair(self) -> bool: ...
    @property
    def name(self) -> str | None: ...
    @property
    def counters(self) -> dict[str, int] | None: ...
    @property
    def address(self) -> int: ...
    def dump(self) -> str: ...
    def capsule(self) -> CapsuleType: ...
    def __enter__(self) -> _T: ...
    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> None: ...
    def __aenter__(self) -> _Soon[_T]: ...
    def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> _Soon[None]: ...
    @classmethod
    def __class_getitem__(cls, key: Any) -> GenericAlias: ...

@final
class JointEntry(Generic[Unpack[_Ts]]):
    @property
    def regions(self) -> tuple[Region[Any], ...]: ...
    def run(self, body: Callable[[Unpack[_Ts]], _R], /) -> _R: ...
    @overload
    def run_async(self, body: Callable[[Unpack[_Ts]], Awaitable[_R]], /) -> _Soon[_R]: ...
    @overload
    def run_async(self, body: Callable[[Unpack[_Ts]], _R], /) -> _Soon[_R]: ...
    def __enter__(self) -> tuple[Unpack[_Ts]]: ...
    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> None: ...
    def __aenter__(self) -> _Soon[tuple[Unpack[_Ts]]]: ...
    def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
        /,
    ) -> _Soon[None]: ...
    @classmethod
    def __class_getitem__(cls, key: Any) -> GenericAlias: ...

# A list does not say how many states there are, so a body may take any number.
@type_check_only
class _UntypedJointEntry(JointEntry):  # type: ignore[misc]
    def run(self, body: Callable[..., _R], /) -> _R: ...
    @overload
    def run_async(self, body: Callable[..., Awaitable[_R]], /) -> _Soon[_R]: ...
    @overload
    def run_async(self, body: Callable[..., _R], /) -> _Soon[_R]: ...

@final
class Field:
    def __new__(cls, offset: SupportsIndex) -> Field: ...
    @property
    def offset(self) -> int: ...
    def __call__(self, state: Buffer, /) -> int: ...
    def __eq__(self, other: object, /) -> bool: ...
    def __hash__(self) -> int: ...

@final
class _Wakeups:
    def __new__(cls, event_loop: object) -> _Wakeups: ...
    def fileno(self) -> int: ...
    def deliver(self) -> None: ...

@type_check_only
class _Wait(Generic[_T]):
    def __next__(self) -> Any: ...
    def __await__(self) -> Generator[Any, None, _T]: ...
    def throw(self, error: BaseException, /) -> Any: ...
    def close(self) -> None: ...

@final
class _Segment:
    def __new__(cls, name: str, size: int | None) -> _Segment: ...
    @staticmethod
    def unlink(name: str) -> None: ...
    @property
    def created(self) -> bool: ...
    def layout(self) -> tuple[int, int]: ...

class _SharedBase(Region[memoryview]):
    def __new__(cls, segment: _Segment, state: memoryview) -> Self: ...
    def repair(
        self, body: Callable[[memoryview], object], *, timeout: float | None = None
    ) -> bool: ...

def _enter(manager: object) -> Awaitable[object]: ...
def _leave(manager: object) -> None: ...
def _wait(entry: Entry[_T], callers: object) -> Awaitable[_T]: ...
def _when_all(
    regions: object,
    guard: object,
    timeout: float | None,
    deadline: float | None,
    token: CancelToken | None,
    nested: bool,
) -> JointEntry: ...
def _choose(
    arms: object,
    ordered: bool,
    timeout: float | None,
    deadline: float | None,
    token: CancelToken | None,
    nested: bool,
) -> tuple[int, Any]: ...
def _choose_async(
    arms: object,
    ordered: bool,
    timeout: float | None,
    deadline: float | None,
    token: CancelToken | None,
    nested: bool,
) -> _Soon[tuple[int, Any]]: ...
