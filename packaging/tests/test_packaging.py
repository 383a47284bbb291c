"""The header and the installed libraries, as a user's build sees them."""

import os
import re

import pytest
from toolchain import CC, CXX, ROOT, WARNINGS, build, cmake_build, run, tool

HEADER = ROOT / "include/whenlock.h"
EXAMPLE = ROOT / "c-examples/bounded_buffer.c"


@pytest.fixture(scope="module", params=["make", "cmake"])
def prefix(request, tmp_path_factory):
    """An installation that was staged under DESTDIR, and so is not where it was told to be."""
    stage = tmp_path_factory.mktemp("stage")
    if request.param == "make":
        run("make", "-C", ROOT, "install", f"DESTDIR={stage}", "PREFIX=/opt/whenlock")
    else:
        tree = tmp_path_factory.mktemp("tree")
        cmake_build(ROOT, tree, "-DCMAKE_INSTALL_PREFIX=/opt/whenlock")
        run("cmake", "--install", tree, env={**os.environ, "DESTDIR": str(stage)})
    return stage / "opt/whenlock"


@pytest.mark.parametrize("standard", ["c99", "c11", "c++17"])
def test_the_header_is_clean(standard, tmp_path):
    compiler, source = (CXX, tmp_path / "a.cc") if "++" in standard else (CC, tmp_path / "a.c")
    initialisers = re.findall(
        r"Initialises a (\w+).*\n#define (WHENLOCK_\w*INIT)", HEADER.read_text()
    )
    variables = [f"{kind} a_{kind} = {name};" for kind, name in initialisers]
    source.write_text("\n".join([f'#include "{HEADER}"', *variables, ""]))
    assert len(variables) >= 5
    run(tool(compiler), f"-std={standard}", "-pedantic", *WARNINGS, "-fsyntax-only", source)


def test_the_shared_library_has_a_soname_and_exports_exactly_the_header(prefix):
    library = prefix / "lib/libwhenlock.so"
    assert "[libwhenlock.so.0]" in run("readelf", "-d", library)
    exported = {
        line.split()[-1] for line in run("nm", "-D", "--defined-only", library).splitlines()
    }
    assert exported == set(re.findall(r"^\w[\w *]*?\b(whenlock_\w+)\(", HEADER.read_text(), re.M))


@pytest.mark.parametrize("linkage", ["shared", "static"])
def test_pkg_config_builds_a_program_from_a_moved_prefix(prefix, linkage, tmp_path):
    static = ["-static"] if linkage == "static" else []
    env = {
        **os.environ,
        "PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig"),
        "LD_LIBRARY_PATH": str(prefix / "lib"),
    }
    flags = run(
        tool("pkg-config"), *["--static"] * len(static), "--cflags", "--libs", "whenlock", env=env
    )
    run(CC, *static, EXAMPLE, *flags.split(), "-pthread", "-o", tmp_path / "program")
    assert "add up" in run(tmp_path / "program", env=env)


def test_the_shared_library_is_small_and_minds_its_own_business(prefix, tmp_path):
    library = prefix / "lib/libwhenlock.so"
    run("strip", "-o", tmp_path / "stripped", library)
    assert (tmp_path / "stripped").stat().st_size < 600_000
    needed = re.findall(r"NEEDED.*\[(.*?)[.-]", run("readelf", "-d", library))
    assert set(needed) <= {"libc", "libdl", "libpthread", "ld"}
    imports = run("nm", "-D", "--undefined-only", library)
    assert "clock_gettime" in imports
    assert not re.search(r"\b(pthread_create|clone|sigaction|signal)\b", imports)


def test_the_shared_library_survives_dlopen_and_dlclose(prefix):
    program = build("reload", ROOT / "packaging/tests/reload.c", link=("-ldl",))
    assert run(program, prefix / "lib/libwhenlock.so") == ""


def test_the_static_library_links_beside_another_rust_library(prefix, tmp_path):
    other = """#[no_mangle]
        pub extern "C" fn other() -> bool { std::panic::catch_unwind(|| panic!()).is_err() }"""
    main = """bool other(void);
        int main(void) { whenlock_t r = WHENLOCK_INIT; return !other() || whenlock_close(&r); }"""
    (tmp_path / "other.rs").write_text(other)
    (tmp_path / "main.c").write_text(f"#include <whenlock.h>\n{main}\n")
    run("rustc", "--crate-type=staticlib", "other.rs", cwd=tmp_path)
    archives = (prefix / "lib/libwhenlock.a", tmp_path / "libother.a")
    for order in (archives, archives[::-1]):
        assert run(build("beside", tmp_path / "main.c", link=(*order, "-ldl", "-lm"))) == ""


@pytest.mark.parametrize("target", ["whenlock", "static"])
def test_cmake_finds_a_moved_prefix(prefix, target, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.16)
        project(consumer C)
        find_package(whenlock 0.1 REQUIRED)
        add_executable(consumer "{EXAMPLE}")
        target_link_libraries(consumer PRIVATE whenlock::{target})
        """)
    cmake_build(tmp_path, tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    program = tmp_path / "build/consumer"
    assert "add up" in run(program)
    assert ("libwhenlock.so.0" in run("readelf", "-d", program)) == (target == "whenlock")
