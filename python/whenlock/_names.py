"""Who removes a shared region's name, and when.

A name has one owner at first, its creator. An owner that sends the region to another process may
let go before that has opened it, so each of them then holds the name by a *claim*: a hard link to
the same file. The name goes with the last claim.

An owner that is killed cannot let go. So it first starts a *cleaner*, which is this file run as a
program. The cleaner waits for its owner's end, and lets go of every file that has the owner's tag.
A pool's workers would need a cleaner each, so what a child receives from its parent keeps the
parent's tag.
"""

import contextlib
import os
import select
import sys
import threading
import time
from typing import NamedTuple

DIRECTORY = "/dev/shm/"
# A claim is called NAME.held-TAG-PID-RANDOM, or NAME.sent-TAG-PID-RANDOM while it is on its way.
HELD, SENT = ".held-", ".sent-"
# The seconds between a cleaner's looks at what it cannot be told of.
LOOK_AGAIN = 0.2


class Tag(NamedTuple):
    """What to put in a file's name, so that it is let go of however `process` ends."""

    text: str
    process: int


_lock = threading.RLock()
_own_tag: Tag | None = None


def _after_fork() -> None:
    global _lock, _own_tag
    _lock, _own_tag = threading.RLock(), None


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_after_fork)


def _tag(offered: Tag | None = None) -> Tag:
    """This process's tag, unless `offered` is its parent's, and the parent is still there."""
    global _own_tag
    if offered and offered.process == parent() and _is_running(offered.process):
        return offered
    with _lock:
        if _own_tag is None:
            _own_tag = Tag(os.urandom(6).hex(), os.getpid())
            # With no cleaner, regions work all the same.
            with contextlib.suppress(OSError):
                _start_cleaner(_own_tag)
        return _own_tag


def _start_cleaner(tag: Tag) -> None:
    import subprocess
    from multiprocessing import spawn

    # In a program that embeds or bundles Python, this may be that program.
    python = os.fsdecode(spawn.get_executable() or "")
    if sys.platform != "linux" or "python" not in os.path.basename(python):
        return
    # The cleaner watches the process itself. A descriptor kept here, such as the end of a pipe,
    # would say nothing, since a program may close descriptors that it did not open.
    try:
        watched = os.pidfd_open(tag.process)
    except (AttributeError, OSError):
        watched = os.open(os.devnull, os.O_RDONLY)
    try:
        subprocess.run(
            [python, "-I", "-S", os.path.abspath(__file__), *map(str, (*tag, parent() or 0))],
            stdin=watched,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )
    finally:
        os.close(watched)


def parent() -> int | None:
    """The process that started this one with `multiprocessing`, if one did."""
    from multiprocessing import parent_process

    process = parent_process()
    return process.pid if process else None


def fresh(keep: bool) -> str:
    """A name for a region that was given none."""
    return f"whenlock-{os.urandom(6).hex() if keep else _tag().text}{os.urandom(6).hex()}"


def _new_claim(name: str, kind: str, tag: Tag) -> str:
    return f"{name}{kind}{tag.text}-{os.getpid()}-{os.urandom(6).hex()}"


class Ownership:
    """One object's hold on a name."""

    def __init__(self, name: str, claim: str | None = None, tag: Tag | None = None) -> None:
        self.name = name.removeprefix("/")
        self.claims = [claim] if claim else []
        self.tag = tag
        self.process = os.getpid()

    @classmethod
    def receive(cls, name: str, sent: str, senders_tag: Tag) -> "Ownership | None":
        """Takes over a claim that was sent, unless somebody has already."""
        tag = _tag(senders_tag)
        claim = _new_claim(name.removeprefix("/"), HELD, tag)
        try:
            os.rename(DIRECTORY + sent, DIRECTORY + claim)
        except OSError:
            return None
        return cls(name, claim, tag)

    def send(self) -> tuple[str, Tag] | None:
        """A claim that keeps the name until it is received, or nobody is left to receive it."""
        if self.process != os.getpid():  # the child of a fork owns nothing
            return None
        tag = _tag(self.tag)
        with contextlib.suppress(OSError):
            if not self.claims:
                self.claims.append(self._link(HELD, tag))
            return self._link(SENT, tag), tag
        return None

    def _link(self, kind: str, tag: Tag) -> str:
        claim = _new_claim(self.name, kind, tag)
        os.link(DIRECTORY + self.name, DIRECTORY + claim)
        return claim

    def drop_claims(self) -> None:
        """Drops its own claims, and those of holders that were killed."""
        if not self.claims or self.process != os.getpid():
            return
        while self.claims:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(DIRECTORY + self.claims.pop())
        for file in os.listdir(DIRECTORY):
            if file.startswith(self.name + HELD):
                with contextlib.suppress(OSError, ValueError, IndexError, OverflowError):
                    if not _is_running(int(file.split("-")[-2])):
                        os.unlink(DIRECTORY + file)

    def let_go(self) -> None:
        """Removes the name, unless somebody else has a claim on it."""
        self.drop_claims()
        with contextlib.suppress(FileNotFoundError):
            if os.lstat(DIRECTORY + self.name).st_nlink == 1:
                os.unlink(DIRECTORY + self.name)


def _claims(kind: str, tag: str) -> list[Ownership]:
    parts = ((file, *file.rpartition(kind + tag)) for file in os.listdir(DIRECTORY))
    return [Ownership(name, file) for file, name, found, _ in parts if found]


def _let_go_of(ownerships: list[Ownership]) -> None:
    for ownership in ownerships:
        with contextlib.suppress(OSError):  # anybody can make a file here
            ownership.let_go()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    # One that has ended takes signals until its parent has waited for it.
    with contextlib.suppress(OSError), open(f"/proc/{process}/stat", "rb") as status:
        return not status.read().rpartition(b") ")[2].startswith(b"Z")
    return True


def _wait_for_end(process: int) -> None:
    """Standard input is the process's pidfd, or the null device on a system that has none."""
    if not os.path.sameopenfile(0, 1):
        select.select([0], [], [])
        return
    while _is_running(process):
        time.sleep(LOOK_AGAIN)


def _clean_up_after(tag: str, owner: int, owners_parent: int) -> None:
    _wait_for_end(owner)
    made = [file for file in os.listdir(DIRECTORY) if file.startswith(f"whenlock-{tag}")]
    _let_go_of(_claims(HELD, tag) + [Ownership(file) for file in made if "." not in file])
    while _claims(SENT, tag) and owners_parent and _is_running(owners_parent):
        time.sleep(LOOK_AGAIN)
    _let_go_of(_claims(SENT, tag) + _claims(HELD, tag))


# The fork leaves the owner with no child to wait for.
if __name__ == "__main__" and os.fork() == 0:
    _clean_up_after(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
