"""Building from source with CMake. `make dist` and `make cross` cross-compile in earnest."""

import shutil

import pytest
from toolchain import ROOT, attempt, cmake_build, run, thorough, tool

WAYS = {
    "add_subdirectory": 'add_subdirectory("the source")',
    "FetchContent": """
        include(FetchContent)
        FetchContent_Declare(whenlock SOURCE_DIR "${CMAKE_SOURCE_DIR}/the source")
        FetchContent_MakeAvailable(whenlock)""",
}


@pytest.mark.parametrize(
    ("way", "generator", "shared", "objcopy"),
    [
        ("add_subdirectory", "Unix Makefiles", False, True),
        ("add_subdirectory", "Ninja", True, False),
        ("FetchContent", "Unix Makefiles", True, True),
        ("FetchContent", "Ninja", False, False),
    ],
)
def test_a_project_in_a_folder_with_a_space(way, generator, shared, objcopy, tmp_path):
    project = tmp_path / "a project"
    project.mkdir()
    (project / "the source").symlink_to(ROOT)
    (project / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.16)
        project(consumer C)
        {WAYS[way]}
        add_executable(consumer "the source/c-examples/bounded_buffer.c")
        target_link_libraries(consumer PRIVATE whenlock::whenlock)
        install(TARGETS consumer)
        """)
    tool("ninja" if generator == "Ninja" else "make")
    tree, program = project / "its build", project / "its build/consumer"
    options = ["-G", generator, f"-DBUILD_SHARED_LIBS={shared}"]
    cmake_build(project, tree, *options, *["-DCMAKE_OBJCOPY=OFF"] * (not objcopy))
    assert "add up" in run(program)
    assert ("libwhenlock.so.0" in run("readelf", "-d", program)) == shared

    linked = program.stat().st_mtime_ns
    cmake_build(project, tree)
    assert program.stat().st_mtime_ns == linked

    run("cmake", "--install", tree, "--prefix", tmp_path / "prefix")
    assert [path.name for path in (tmp_path / "prefix").iterdir()] == ["bin"]


@thorough
def test_cargo_builds_inside_a_build_tree_with_a_space(tmp_path, monkeypatch):
    monkeypatch.delenv("CARGO_TARGET_DIR", raising=False)
    tree = tmp_path / "its build"
    run(tool("cmake"), "-S", ROOT, "-B", tree)
    run("cmake", "--build", tree)
    assert (tree / "target/c/libwhenlock_c.a").exists()
    assert " T whenlock_when\n" in run("nm", "-D", tree / "lib/libwhenlock.so.0")


def rust_target(tmp_path, system, processor, glibc=False, **variables):
    variables = {
        "CMAKE_SYSTEM_NAME": system,
        "CMAKE_SYSTEM_PROCESSOR": processor,
        "CMAKE_CROSSCOMPILING": True,
        "CMAKE_SIZEOF_VOID_P": 8,
        **variables,
    }
    (tmp_path / "ask.cmake").write_text(f"""
        cmake_minimum_required(VERSION 3.16)
        include("{ROOT}/packaging/cmake/rust_target.cmake")
        whenlock_rust_target(triple {glibc})
        message("${{triple}}")
        """)
    definitions = [f"-D{name}={value}" for name, value in variables.items()]
    return attempt(tool("cmake"), *definitions, "-P", tmp_path / "ask.cmake").stderr.strip()


HOST = {"CMAKE_CROSSCOMPILING": False}
NARROW = {"CMAKE_SIZEOF_VOID_P": 4}


@pytest.mark.parametrize(
    ("system", "processor", "more", "triple"),
    [
        ("Linux", "aarch64", {"glibc": True}, "aarch64-unknown-linux-gnu"),
        ("Linux", "x86_64", {}, "x86_64-unknown-linux-musl"),
        ("Linux", "x86_64", {"glibc": True, **HOST, **NARROW}, "i686-unknown-linux-gnu"),
        ("Linux", "riscv64", HOST, ""),
        ("FreeBSD", "amd64", {}, "x86_64-unknown-freebsd"),
        ("Darwin", "arm64", {"CMAKE_OSX_ARCHITECTURES": "x86_64", **HOST}, "x86_64-apple-darwin"),
        ("Windows", "AMD64", HOST, "x86_64-pc-windows-gnu"),
        (
            "Windows",
            "AMD64",
            {"MSVC": True, "CMAKE_C_COMPILER_ARCHITECTURE_ID": "ARM64", **HOST},
            "aarch64-pc-windows-msvc",
        ),
    ],
)
def test_the_rust_target_follows_the_c_compiler(system, processor, more, triple, tmp_path):
    assert rust_target(tmp_path, system, processor, **more) == triple


@pytest.mark.parametrize(
    ("system", "processor", "more"),
    [
        ("Linux", "armv7l", NARROW),
        ("Haiku", "x86_64", {}),
        ("Darwin", "arm64", {"CMAKE_OSX_ARCHITECTURES": "arm64;x86_64"}),
    ],
)
def test_an_unknown_target_is_asked_for_and_not_guessed(system, processor, more, tmp_path):
    assert "WHENLOCK_RUST_TARGET" in rust_target(tmp_path, system, processor, **more)


@pytest.mark.parametrize(
    ("option", "triple"),
    [
        ("-DCMAKE_SYSTEM_PROCESSOR=aarch64", "aarch64-unknown-linux-gnu"),
        ("-DWHENLOCK_RUST_TARGET=armv7-unknown-linux-gnueabihf", "armv7-unknown-linux-gnueabihf"),
    ],
)
def test_cargo_is_told_the_target(option, triple, tmp_path):
    cross = ("-DCMAKE_SYSTEM_NAME=Linux", option, f"-DWHENLOCK_CARGO={shutil.which('echo')}")
    run(tool("cmake"), "-S", ROOT, "-B", tmp_path, *cross)
    assert f" --target {triple} " in attempt("cmake", "--build", tmp_path).stdout
