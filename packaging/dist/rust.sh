# shellcheck shell=bash disable=SC2154
# Finds a Rust that can build for another system.

conda_rust=({rust,rust-src,rust-std-{aarch64-unknown-linux-gnu,{aarch64,x86_64}-apple-darwin}}"=1.94.0")

has_std() {
    compgen -G "$(rustc --print target-libdir --target "$1")/libstd-*.rlib" > /dev/null
}

# use_rust_for TRIPLE: keeps the Rust on the PATH if it has that target, as after `rustup target add`.
# Otherwise it takes conda-forge's if there is a micromamba, or else Debian's. Both come with the source
# of std, for the targets that they have not built.
use_rust_for() {
    local bin=/usr/bin
    has_std "$1" && return
    if command -v micromamba > /dev/null; then
        bin=$work/rust/bin
        [[ -x $bin/cargo ]] || micromamba create -q -y -p "$work/rust" -c conda-forge "${conda_rust[@]}"
    else
        .ci/install rustc-web cargo-web rust-web-src
    fi
    [[ -x $bin/cargo ]] || fail "Rust has no standard library for $1. Run: rustup target add $1"
    mkdir -p "$work/rust-bin"
    ln -sf "$bin"/{cargo,rustc} "$work/rust-bin"
    export PATH=$work/rust-bin:$PATH CARGO_TARGET_DIR=$work/target-other
    has_std "$1" && return
    # A folder of its own, because RUSTC_BOOTSTRAP would make cargo rebuild the other's macros.
    export RUSTC_BOOTSTRAP=1 CARGO_UNSTABLE_BUILD_STD=std,panic_abort CARGO_TARGET_DIR=$work/target-std
}
