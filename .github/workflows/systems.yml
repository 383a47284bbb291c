# Runs whenlock on the real systems that `make cross` and `make test-dist` can only emulate, or link for.
name: systems

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  rust:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - run: rustup update stable --no-self-update && rustup default stable
      - name: Run the suite
        run: |
          skips=()
          # macOS allows a process fewer threads than this.
          if [[ $RUNNER_OS == macOS ]]; then skips=(--skip ten_thousand_waiters); fi
          cargo test --locked -p whenlock --test suite -- "${skips[@]}"

  # The library is built from source with the system's own compiler, which on Windows is MSVC.
  c-and-cpp:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - run: rustup update stable --no-self-update && rustup default stable
      - name: Build and install
        run: |
          cmake -S . -B build/library
          cmake --build build/library --config Release
          cmake --install build/library --config Release --prefix "$PWD/build/prefix"
      - name: Test
        run: |
          export PATH="$PWD/build/prefix/bin:$PATH"
          cmake -S packaging/consumer -B build/tests -DCMAKE_PREFIX_PATH="$PWD/build/prefix"
          cmake --build build/tests --config Release --parallel 3
          ctest --test-dir build/tests -C Release --no-tests=error --timeout 300 --output-on-failure

  # The wheels do not fit a free-threaded Python, so it builds from source.
  free-threaded:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - run: rustup update stable --no-self-update && rustup default stable
      - uses: actions/setup-python@v6
        with:
          python-version: 3.14t
      - run: python -m pip install . "$(grep '^pytest=' python/requirements-dev.txt)"
      - name: Check that the import turns the GIL on, since the module needs it
        run: python -c 'import sys; assert not sys._is_gil_enabled(); import whenlock; assert sys._is_gil_enabled()'
      - run: PYTHON_GIL=1 packaging/wheel/portable-python python

  dist:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - name: Install the tools
        run: |
          sudo apt-get update
          sudo apt-get install -y cmake ninja-build llvm zip unzip gcc-mingw-w64-x86-64-posix
          rustup update stable --no-self-update && rustup default stable
          rustup target add aarch64-unknown-linux-gnu x86_64-unknown-linux-musl x86_64-pc-windows-gnu \
            aarch64-apple-darwin x86_64-apple-darwin
      - run: make dist
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist
          if-no-files-found: error

  # What `make dist` built, on each system that it was built for.
  packages:
    needs: dist
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-24.04, system: linux-x86_64 }
          - { os: ubuntu-24.04-arm, system: linux-aarch64 }
          - { os: macos-15, system: macos-arm64 }
          - { os: macos-15-intel, system: macos-x86_64 }
          - { os: windows-2025, system: windows-x86_64 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    env:
      SYSTEM: ${{ matrix.system }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - uses: actions/download-artifact@v5
        with:
          name: dist
          path: dist
      - name: Test the wheel
        run: |
          python -m pip install "$(grep '^pytest=' python/requirements-dev.txt)"
          python -m pip install --no-index --only-binary :all: --find-links dist whenlock
          packaging/wheel/portable-python python
      - name: Test the archive
        if: ${{ !cancelled() }}
        run: |
          cmake -E tar xf dist/whenlock-*-"$SYSTEM".*
          mv whenlock-*-"$SYSTEM" prefix
          export PATH="$PWD/prefix/bin:$PATH"
          cmake -S packaging/consumer -B build/tests -DCMAKE_PREFIX_PATH="$PWD/prefix"
          cmake --build build/tests --config Release --parallel 3
          ctest --test-dir build/tests -C Release --no-tests=error --timeout 300 --output-on-failure
