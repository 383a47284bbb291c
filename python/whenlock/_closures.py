"""Which of a guard's captured variables keep their values, so that equal guards can be found."""

import dis
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FrameType

WRITES = ("STORE_DEREF", "DELETE_DEREF")


def assigned_once(guard: CodeType) -> list[bool]:
    """For each variable that `guard` captures, whether it is sure never to get a second value.

    That can be told only from the function that the variable belongs to. Code does not know where
    it was defined, so this looks for that function among the callers.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not any(code is guard for code in _nested(frame.f_code)):
        frame = frame.f_back
    return [
        frame is not None and _is_fixed(name, guard, frame.f_code) for name in guard.co_freevars
    ]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _is_fixed(name: str, guard: CodeType, outermost: CodeType) -> bool:
    around = [
        code
        for code in (outermost, *_nested(outermost))
        if name in code.co_cellvars and any(inner is guard for inner in _nested(code))
    ]
    if not around:
        return False
    owner = around[-1]
    if any(name in code.co_freevars and _writes(name, code) for code in _nested(owner)):
        return False
    writes = _writes(name, owner)
    if name in _parameters(owner):
        return not writes
    return len(writes) == 1 and not _is_in_loop(writes[0], owner)


def _parameters(code: CodeType) -> tuple[str, ...]:
    starred = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]


def _writes(name: str, code: CodeType) -> list[int]:
    steps = dis.get_instructions(code)
    return [step.offset for step in steps if step.opname in WRITES and step.argval == name]


def _is_in_loop(offset: int, code: CodeType) -> bool:
    """Whether any jump goes back over `offset`. Every loop has one, as may a handler's way back."""
    return any(
        step.argval <= offset <= step.offset
        for step in dis.get_instructions(code)
        if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs
    )
