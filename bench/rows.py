"""What the benchmark measures: each row, its contenders, and what they are compared with."""

import itertools
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

NATIVE = Path(__file__).resolve().parents[1] / "build/bench/native"

FORMS = ("when", "delegate")
PTHREADS = ("broadcast", "broadcast-late", "by-hand", "by-hand-late")
RUST = ("rust-std", "rust-std-by-hand", "parking_lot", "parking_lot-by-hand")
PEERS = ("abseil", "nsync", *PTHREADS, *RUST)
# Where threads do little but wait for each other, it can pay not to test the guard first.
TIGHT_PEERS = (*PEERS, "abseil-LockWhen")
RWLOCKS = ("rwlock", "rust-std-rwlock", "parking_lot-rwlock")
FORK_AND_JOIN = ("fork and join", "crowded fork and join")
BETWEEN_PROCESSES = ("buffer-1+1/64", "buffer-4+4", "turns-2", "turns-8")

SHAPES = (
    "pool",
    "pipeline",
    "request",
    "trickle",
    "phases",
    "short-lock",
    "long-lock",
    "pairs",
    "commit",
)
THREADS = (2, 8)
WORK_US = (2, 10, 30, 200)
TASKS = (10, 100, 1000, 10000)
WORKERS = (4, 16, 64)


@dataclass(frozen=True)
class Row:
    name: str
    group: str
    problem: str
    ours: tuple[str, ...]
    peers: tuple[str, ...]  # the fastest of these is the yardstick
    others: tuple[str, ...] = ()
    setting: str = ""  # "crowded" or "one core"
    program: tuple = (NATIVE,)


def working_rows() -> list[Row]:
    names = ["{}-{}/{}".format(*each) for each in itertools.product(SHAPES, THREADS, WORK_US)]
    return [Row(name, "working", name, ("when", "rem"), PEERS) for name in names]


def fork_and_join_rows() -> list[Row]:
    def row(setting, shape, workers):
        name, work = f"{shape}-{workers}", 3 if shape == "burst" else 125
        title, group = f"{setting}-{name}".lstrip("-"), f"{setting} fork and join".lstrip()
        return Row(title, group, f"{name}/{work}", ("when",), PEERS, setting=setting)

    shapes = ("burst", "cpu-batch", "io-batch")
    return [row(*each) for each in itertools.product(("", "crowded"), shapes, (10, 100))]


def small_rows() -> list[Row]:
    paths = {
        "small-lock": ("mutex", "C"),
        "small-enter": ("region",),
        "small-read": ("mutex", "region"),
        "small-sleeper": ("mutex",),
        "small-make": ("mutex", "region", "C"),
    }
    peers = ("abseil", "nsync", "pthreads")
    return [Row(name, "small", name, ours, peers) for name, ours in paths.items()]


def tight_rows() -> list[Row]:
    listed = subprocess.run([NATIVE, "--list"], capture_output=True, text=True, check=True)
    rows = [
        Row(name, name if name == "uncontended" else "tight", name, FORMS, TIGHT_PEERS, ("rem",))
        for name in listed.stdout.split()
        if name != "read-mostly"
    ]
    rows.append(Row("read-mostly", "read", "read-mostly", ("read",), PEERS + RWLOCKS, ("when",)))
    for setting, problem in itertools.product(("crowded", "one core"), ("buffer-4+4", "turns-8")):
        name = f"{setting.replace(' ', '-')}-{problem}"
        rows.append(Row(name, setting, problem, FORMS, TIGHT_PEERS, setting=setting))
    return rows


def other_native_rows() -> list[Row]:
    rows = [Row("paced", "paced", "paced", FORMS, PEERS)]
    for name in ("idle-100", "idle-1000", "idle-10000"):
        rows.append(Row(name, "idle", name, ("when", "keyed"), ("abseil", "nsync")))
        rows.append(Row(f"{name}-moving", "idle", f"{name}-moving", ("keyed",), ()))
    for problem in BETWEEN_PROCESSES:
        rows.append(
            Row(f"processes-{problem}", "processes", problem, ("shared",), ("shared-pthread",))
        )
    for name in (f"process-pool-{workers}" for workers in WORKERS):
        rows.append(Row(name, "process pool", name, ("field",), ("sem_t",), ("guard",)))
    return rows


def composed_rows() -> list[Row]:
    def transfers(threads, work):
        name = f"transfers-{threads}/{work}"
        return Row(name, "transfers", name, ("when_all",), ("scoped_lock",), ("one-region",))

    def choice(work):
        name, program = f"choice-4/{work}", (NATIVE.with_name("rust-choice"),)
        return Row(name, "choice", name, ("choose",), ("crossbeam",), program=program)

    rows = [transfers(*each) for each in itertools.product(THREADS, WORK_US[:3])]
    return rows + [choice(work) for work in (0, *WORK_US[:3])]


def tokio_rows() -> list[Row]:
    def row(shape, tasks):
        problem, program = f"{shape}-{tasks}", (NATIVE.with_name("rust-tasks"),)
        ours = ("when", "queued")
        return Row(f"tokio-{problem}", "tokio", problem, ours, ("tokio",), program=program)

    return [row(*each) for each in itertools.product(("limit", "lock"), TASKS)]


def python_rows() -> list[Row]:
    def row(kind, problem, ours, peers=(), others=()):
        name = "-".join(["python", kind, problem]).replace("-threads", "")
        program = (sys.executable, Path(__file__).with_name(f"python_{kind}.py"))
        return Row(name, f"python {kind}", problem, ours, peers, others, program=program)

    both = ("when", "keyed")
    return [
        row("threads", "uncontended", ("when",), ("Condition",), ("aiologic", "Lock")),
        row("threads", "buffer-4+4", ("when",), ("Condition", "Queue"), ("aiologic",)),
        row("threads", "turns-32", both, ("Condition",), ("aiologic",)),
        # No peer: a Condition's sleepers queue for the GIL once woken, so later exits find nobody.
        *[row("threads", f"idle-{sleepers}", both) for sleepers in (100, 1000)],
        row("tasks", "uncontended", ("when",), ("Lock",)),
        *[
            row("tasks", f"{shape}-{tasks}", ("when",), (peer,))
            for shape, peer in [("pool", "Queue"), ("limit", "Semaphore"), ("lock", "Lock")]
            for tasks in TASKS
        ],
        row("tasks", "turns-32", both, ("Condition",)),
        row("tasks", "buffer", ("when",), ("janus", "aiologic")),
        *[row("tasks", f"idle-{sleepers}", ("keyed",)) for sleepers in (100, 10000)],
        *[row("processes", problem, ("shared",), ("Condition",)) for problem in BETWEEN_PROCESSES],
        *[row("processes", f"pool-{workers}", ("field",), ("Semaphore",)) for workers in WORKERS],
    ]


def pool_rows() -> list[Row]:
    def rows(clients, shapes, ours, peer, others=(), program=(NATIVE,)):
        for shape in shapes:
            size, _, brief = shape.partition("-")
            name, problem = f"pools-{clients}-{shape}", f"permits-{size}/{100 if brief else 3000}"
            yield Row(name, "pools", problem, ours, (peer,), others, program=program)

    threads = ("5/1", "16/4", "64/8", "8/1-brief", "16/4-brief")
    tasks, processes = ("5/1", "16/4", "100/20"), ("5/1", "16/4", "16/4-brief")
    python = (sys.executable, Path(__file__).with_name("python_permits.py"))
    rust = (NATIVE.with_name("rust-permits"),)
    ours = ("when", "fair")
    return [
        *rows("threads", threads, ours, "hand-off", ("abseil", "nsync")),
        *rows("asyncio", tasks, ours, "Semaphore", program=python),
        *rows("tokio", tasks, ours, "tokio", program=rust),
        *rows("processes", processes, ("guard", "field"), "sem_t"),
    ]


def all_rows() -> list[Row]:
    native = working_rows() + fork_and_join_rows() + small_rows() + tight_rows()
    native += other_native_rows() + composed_rows()
    return native + tokio_rows() + python_rows() + pool_rows()
