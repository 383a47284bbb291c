"""The installed package. `make packages` tries the other ways of installing it."""

import os
import sys
import sysconfig
from pathlib import Path

import pytest
import whenlock
from support import script
from toolchain import CC, ROOT, WARNINGS, run


def test_the_stubs_match_the_module(tmp_path):
    assert "Success" in run(sys.executable, "-m", "mypy.stubtest", "whenlock", cwd=tmp_path)


def test_the_stubs_know_the_type_of_each_state(tmp_path):
    (tmp_path / "typed.py").write_text("""
from collections import deque
from typing_extensions import assert_type
from whenlock import Region, choose, choose_async, when_all

a, b, c, d = Region(0), Region(""), Region(b""), Region(deque[int]())
with when_all((a, b), lambda n, text: n > len(text)) as two:
    assert_type(two, tuple[int, str])
assert_type(when_all((a, b, c)).run(lambda n, text, data: data * n), bytes)
assert_type(when_all((a, b, c, d)).run(lambda n, text, data, q: q.pop()), int)
when_all((a, b)).run(lambda n: n)  # type: ignore[arg-type, misc]
with when_all([a, b], lambda n, text: n > len(text)) as (n, text):
    when_all([c, d]).run(lambda data, q: q)
when_all((a, b, c, d, a), lambda *states: all(states))
when_all(Region(n) for n in range(9))
assert_type(choose([(b, bool, len), (d, lambda q: q, len)]), tuple[int, int])
assert_type(choose([(d.when_at_least(len, 3), len)]), tuple[int, int])
choose([(b, bool, len), (d.when_at_least(len, 3), lambda q: q.pop())])
choose([(d, bool, deque.popleft), (d, bool, deque.pop)])

async def half(n: int) -> float:
    return n / 2

async def main() -> None:
    assert_type(await when_all((a,)).run_async(half), float)
    assert_type(await choose_async([(a, None, half)]), tuple[int, float])
    assert_type(await choose_async([(b, None, len)]), tuple[int, int])
""")
    assert "Success" in run(sys.executable, "-m", "mypy", "--strict", "typed.py", cwd=tmp_path)


@pytest.mark.parametrize(
    ("library", "start", "expected"),
    [("asyncio", "asyncio.run(main())", "[]"), ("trio", "trio.run(main)", "['trio']")],
)
def test_no_library_is_imported_unless_the_program_has(library, start, expected):
    done = script(f"""
        import sys, whenlock, {library}
        region = whenlock.Region(0)
        region.run(None, id), region.held_by_me, whenlock.CancelToken().wait(0)

        async def main():
            try:
                async with region:
                    await region.wait_async(bool, timeout=0.001)
            except whenlock.Timeout:
                print([it for it in ("anyio", "gevent", "greenlet", "trio") if it in sys.modules])

        {start}
    """)
    assert (done.stdout.strip(), done.stderr) == (expected, "")


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="it has the GIL anyway")
def test_a_free_threaded_python_turns_the_gil_on():
    done = script(
        "import sys, whenlock; print(sys._is_gil_enabled())",
        env={name: value for name, value in os.environ.items() if name != "PYTHON_GIL"},
    )
    assert done.stdout == "True\n" and "RuntimeWarning" in done.stderr


def test_only_what_is_listed_is_public():
    assert {name for name in vars(whenlock) if not name.startswith("_")} == set(whenlock.__all__)


def test_the_version_is_cargos():
    assert f'version = "{whenlock.__version__}"' in (ROOT / "Cargo.toml").read_text()


def test_the_package_has_a_copy_of_every_header():
    def contents(folder):
        return {path.name: path.read_bytes() for path in folder.glob("whenlock*")}

    copies = Path(whenlock.get_include())
    assert contents(copies) == contents(ROOT / "include")
    assert not any(path.is_symlink() for path in copies.iterdir())


def test_an_extension_builds_against_the_package_alone(tmp_path):
    includes = [f"-I{whenlock.get_include()}", "-isystem", sysconfig.get_path("include")]
    source = Path(__file__).with_name("extension.c")
    run(
        CC,
        *WARNINGS,
        "-shared",
        "-fPIC",
        *includes,
        source,
        whenlock.get_library(),
        "-o",
        tmp_path / "extension.so",
    )
    done = script(
        """
        import whenlock, extension
        region = whenlock.Region()
        print(extension.visit(region.capsule()))
        with region:
            print(extension.visit(region.capsule()))
        """,
        cwd=tmp_path,
    )
    assert done.stdout == "('success', 1)\n('this thread is already inside the region', 0)\n", (
        done.stderr
    )
