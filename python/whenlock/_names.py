"""Who removes a shared region's name, and when.

A name has one owner at first, its creator. An owner that sends the region to its parent process may
let go before the parent has opened it, so each of them then holds the name by a *claim*: a hard
link to the same file. The name goes with the last claim.

An owner that is killed cannot let go. So it first starts a *cleaner*, which is this file run as a
program. The cleaner waits for its owner's end, and lets go of every file that has the owner's tag.
"""

import contextlib
import os
import sys
import threading
import time

DIRECTORY = "/dev/shm/"
# A claim is called NAME.held-TAG-RANDOM, or NAME.sent-TAG-RANDOM while it is on its way.
HELD, SENT = ".held-", ".sent-"
# The seconds between a cleaner's looks at the claims that nobody has received yet.
LOOK_AGAIN = 0.2


class _Owner:
    """This process."""

    def __init__(self) -> None:
        self.tag = os.urandom(6).hex()
        self.lock = threading.RLock()
        self.has_tried = False
        # The end of a pipe that the cleaner reads. It is closed when this process ends.
        self.lifeline: int | None = None


_owner = _Owner()


def _after_fork() -> None:
    global _owner
    if _owner.lifeline is not None:
        with contextlib.suppress(OSError):
            os.close(_owner.lifeline)
    _owner = _Owner()


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_after_fork)


def _tag() -> str:
    """What to put in a file's name, so that it is let go of however this process ends."""
    with _owner.lock:
        if not _owner.has_tried:
            _owner.has_tried = True
            # With no cleaner, regions work all the same.
            with contextlib.suppress(OSError):
                _start_cleaner()
    return _owner.tag


def _start_cleaner() -> None:
    import subprocess
    from multiprocessing import spawn

    # In a program that embeds or bundles Python, this may be that program.
    python = os.fsdecode(spawn.get_executable() or "")
    if sys.platform != "linux" or "python" not in os.path.basename(python):
        return
    reader, _owner.lifeline = os.pipe()
    try:
        subprocess.run(
            [python, "-I", "-S", os.path.abspath(__file__), _owner.tag, str(parent() or 0)],
            stdin=reader,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )
    finally:
        os.close(reader)


def parent() -> int | None:
    """The process that started this one with `multiprocessing`, if one did."""
    from multiprocessing import parent_process

    process = parent_process()
    return process.pid if process else None


def fresh(keep: bool) -> str:
    """A name for a region that was given none."""
    return f"whenlock-{os.urandom(6).hex() if keep else _tag()}{os.urandom(6).hex()}"


def _new_claim(name: str, kind: str) -> str:
    return f"{name}{kind}{_tag()}-{os.urandom(6).hex()}"


class Ownership:
    """One object's hold on a name."""

    def __init__(self, name: str, claim: str | None = None) -> None:
        self.name = name.removeprefix("/")
        self.claims = [claim] if claim else []
        self.process = os.getpid()

    @classmethod
    def receive(cls, name: str, sent: str) -> "Ownership | None":
        """Takes over a claim that another process sent, unless somebody has already."""
        claim = _new_claim(name.removeprefix("/"), HELD)
        try:
            os.rename(DIRECTORY + sent, DIRECTORY + claim)
        except OSError:
            return None
        return cls(name, claim)

    def send(self) -> str | None:
        """A claim that keeps the name until it is received, or until this process's parent ends."""
        if self.process != os.getpid():  # the child of a fork owns nothing
            return None
        with contextlib.suppress(OSError):
            if not self.claims:
                self.claims.append(self._link(HELD))
            return self._link(SENT)
        return None

    def _link(self, kind: str) -> str:
        claim = _new_claim(self.name, kind)
        os.link(DIRECTORY + self.name, DIRECTORY + claim)
        return claim

    def drop_claims(self) -> None:
        while self.claims and self.process == os.getpid():
            with contextlib.suppress(FileNotFoundError):
                os.unlink(DIRECTORY + self.claims.pop())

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
    except OSError:
        return False
    return True


def _clean_up_after(tag: str, owners_parent: int) -> None:
    sys.stdin.buffer.read()
    made = [file for file in os.listdir(DIRECTORY) if file.startswith(f"whenlock-{tag}")]
    _let_go_of(_claims(HELD, tag) + [Ownership(file) for file in made if "." not in file])
    while _claims(SENT, tag) and owners_parent and _is_running(owners_parent):
        time.sleep(LOOK_AGAIN)
    _let_go_of(_claims(SENT, tag))


# The fork leaves the owner with no child to wait for.
if __name__ == "__main__" and os.fork() == 0:
    _clean_up_after(sys.argv[1], int(sys.argv[2]))
