# shellcheck shell=bash disable=SC2034
# What packaging/dist/build and packaging/dist/check share: the systems, and the tools that build for them.

work=$PWD/build/dist
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
systems=(linux-x86_64 linux-aarch64 linux-x86_64-musl windows-x86_64 macos-arm64 macos-x86_64)

fail() {
    echo "dist: $*" >&2
    exit 1
}

# describe SYSTEM: sets its name in Rust, CMake and Zig, and the tag of its wheel.
describe() {
    local row
    case $1 in
        linux-x86_64)      row='x86_64-unknown-linux-gnu  Linux   manylinux_2_17_x86_64  x86_64-linux-gnu.2.17' ;;
        linux-aarch64)     row='aarch64-unknown-linux-gnu Linux   manylinux_2_17_aarch64 aarch64-linux-gnu.2.17' ;;
        linux-x86_64-musl) row='x86_64-unknown-linux-musl Linux   musllinux_1_2_x86_64   x86_64-linux-musl' ;;
        windows-x86_64)    row='x86_64-pc-windows-gnu     Windows win_amd64              x86_64-windows-gnu' ;;
        macos-arm64)       row='aarch64-apple-darwin      Darwin  macosx_14_0_arm64      aarch64-macos.14.4' ;;
        macos-x86_64)      row='x86_64-apple-darwin       Darwin  macosx_14_0_x86_64     x86_64-macos.14.4' ;;
        *) fail "there is no system \"$1\". The systems are: ${systems[*]}" ;;
    esac
    read -r triple kind tag zig_target <<< "$row"
    name=whenlock-$version-$1
    cmake_system=(-G Ninja -DCMAKE_SYSTEM_NAME="$kind" -DCMAKE_SYSTEM_PROCESSOR="${triple%%-*}")
    [[ $kind != Darwin ]] || cmake_system+=(-DCMAKE_PROJECT_INCLUDE="$PWD/packaging/dist/macos.cmake")
}

install_tools() {
    .ci/install cmake ninja-build llvm zip unzip
    if ! cmp -s packaging/dist/requirements.txt "$work/venv/requirements.txt"; then
        "${PYTHON:-python3}" -m venv --clear "$work/venv"
        "$work/venv/bin/pip" install --quiet -r packaging/dist/requirements.txt
        cp packaging/dist/requirements.txt "$work/venv"
    fi
    ln -sf "$work"/venv/lib/python*/site-packages/ziglang/zig "$work/venv/bin"
    export PATH=$work/venv/bin:$PATH
}

# zig_compiler cc|c++: prints the path of a program that is that compiler for the described system.
zig_compiler() {
    local program=$work/compilers/$zig_target/zig-$1
    mkdir -p "${program%/*}"
    printf '#!/bin/sh\nexec "%s" %s -target %s "$@"\n' "$work/venv/bin/zig" "$1" "$zig_target" > "$program"
    chmod +x "$program"
    echo "$program"
}
