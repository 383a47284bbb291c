"""`when_all` and `choose`, which name several regions: their signatures, types and manual."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, overload

from whenlock._native import CancelToken, JointEntry, Region, _choose, _choose_async, _when_all

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")
R = TypeVar("R")

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from whenlock._native import _Guard, _UntypedJointEntry

    # (region, guard, body) or (entry, body). With a union of the two, mypy cannot infer the result.
    _Arm: TypeAlias = tuple[object, Unpack[tuple[_Guard[Any] | None, ...]], Callable[[Any], R]]
    _FiveOrMore: TypeAlias = tuple[A, A, A, A, A, Unpack[tuple[A, ...]]]


@overload
def when_all(  # type: ignore[overload-overlap]
    regions: tuple[Region[A]],
    guard: Callable[[A], object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> JointEntry[A]: ...
@overload
def when_all(  # type: ignore[overload-overlap]
    regions: tuple[Region[A], Region[B]],
    guard: Callable[[A, B], object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> JointEntry[A, B]: ...
@overload
def when_all(  # type: ignore[overload-overlap]
    regions: tuple[Region[A], Region[B], Region[C]],
    guard: Callable[[A, B, C], object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> JointEntry[A, B, C]: ...
@overload
def when_all(  # type: ignore[overload-overlap]
    regions: tuple[Region[A], Region[B], Region[C], Region[D]],
    guard: Callable[[A, B, C, D], object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> JointEntry[A, B, C, D]: ...
@overload
def when_all(
    regions: list[Region[Any]] | _FiveOrMore[Region[Any]],
    guard: Callable[..., object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> _UntypedJointEntry: ...
@overload
def when_all(
    regions: Iterable[Region[A]],
    guard: Callable[..., object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> _UntypedJointEntry: ...
def when_all(
    regions: Iterable[Region[Any]],
    guard: Callable[..., object] | None = None,
    *,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> JointEntry:
    """For `with` or `async with`: enter all `regions` when `guard(*states)` is true.

        with when_all([inbox, outbox], lambda i, o: i and len(o) < 8) as (i, o):
            o.append(i.popleft())

    It holds none of them while it waits for its guard, and calls that name regions in any order
    never deadlock. With no guard it waits for the regions only. It raises `Closed` if any is
    closed, and `Deadlock` if the caller is inside one. The limits are those of `Region.when`.

    It takes from 1 to 1,024 different regions, and no `SharedRegion`. Pass a tuple of up to four,
    and a type checker knows the type of each state.
    """
    return _when_all(regions, guard, timeout, deadline, token, nested)


def choose(
    arms: Iterable[_Arm[R]],
    *,
    ordered: bool = False,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> tuple[int, R]:
    """Wait until some arm's guard is true on that arm's region, and run exactly that arm's body.

        index, job = choose([(urgent, bool, deque.popleft), (normal, bool, deque.popleft)])

    An arm is `(region, guard, body)`, or `(entry, body)` with an entry such as
    `region.when_at_least(key, 3)`. Returns the arm's index and its body's value. The body holds
    only its own region. Where several guards are true none is starved, unless `ordered` asks for
    the first. An arm made with `enter_if` drops out if its guard is false, and the call raises
    `GuardFalse` if that leaves none.

    A closed region's arm drops out, and it raises `Closed` once all have. It raises `Deadlock` if
    the caller is inside any of the regions. The limits are those of `Region.when`. It takes from 1
    to 1,024 arms, and no `SharedRegion`.
    """
    return _choose(arms, ordered, timeout, deadline, token, nested)


@overload
def choose_async(
    arms: Iterable[_Arm[Awaitable[R]]],
    *,
    ordered: bool = False,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> Coroutine[Any, Any, tuple[int, R]]: ...
@overload
def choose_async(
    arms: Iterable[_Arm[R]],
    *,
    ordered: bool = False,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> Coroutine[Any, Any, tuple[int, R]]: ...
def choose_async(
    arms: Iterable[_Arm[object]],
    *,
    ordered: bool = False,
    timeout: float | None = None,
    deadline: float | None = None,
    token: CancelToken | None = None,
    nested: bool = False,
) -> Coroutine[Any, Any, tuple[int, Any]]:
    """`choose` for a task. If the body returns an awaitable, that is awaited inside its region."""
    return _choose_async(arms, ordered, timeout, deadline, token, nested)
