# make            the C libraries, under build/lib
# make install    those, the headers and the package files, under $(DESTDIR)$(PREFIX)
# make dist       wheels and archives for every system, under dist/; SYSTEMS=... for some
# make demo       C and Python threads pass FILE through one region
# make test       every test and linter, with the quick forms of the models
# make bench      the benchmark: QUICK=1 for a short one, ROW=name for some rows, JSON=file,
#                 AGAINST=commit to compare with that commit
# docs/contributing.md has the rest.

PREFIX ?= /usr/local
PYTHON ?= python3
CARGO ?= cargo
OBJCOPY ?= objcopy
CFLAGS ?= -O2 -g
CXXFLAGS ?= -O2 -g

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
TARGET := $(or $(CARGO_TARGET_DIR),$(if $(BUILD),$(BUILD)/)target)
LIB := build/lib
SONAME := libwhenlock.so.0
WARNINGS := -Wall -Wextra -Werror
C := $(CC) -std=c11 -pedantic $(WARNINGS) $(CFLAGS) -Iinclude -pthread
LINK := -Lbuild/lib -lwhenlock -Wl,-rpath,'$$ORIGIN/../lib'
VENV := build/venv/bin

CORE := Cargo.toml Cargo.lock rust/Cargo.toml $(shell find rust/src -name '*.rs')
C_ABI := $(CORE) bindings/c/Cargo.toml $(wildcard bindings/c/src/*.rs)
LIBRARIES := $(LIB)/$(SONAME) $(LIB)/libwhenlock.a

.PHONY: all install header python demo test lint test-rust test-models test-c test-detectors test-cpp test-python
.PHONY: models loom mutants soak soak-kills packages compat cross dist test-dist bench figures clean
.DELETE_ON_ERROR:

# The parts of these two run side by side, unless -j1 is given. Each prints its output when it ends.
ifneq ($(filter test compat,$(MAKECMDGOALS)),)
MAKEFLAGS += -j$(shell getconf _NPROCESSORS_ONLN) --output-sync=target
endif
# Cargo, and a make that a test starts, would look for a jobserver that is not open to them.
unexport MAKEFLAGS MFLAGS

all: $(LIBRARIES)

# One object with only whenlock_* global, so that it can stand beside another Rust library. The LLVM
# settings keep it from copying code that nothing marks as hot, and save about 20 KB.
$(LIB)/whenlock.o: $(C_ABI)
	$(CARGO) rustc --locked --profile c -p whenlock-c --crate-type staticlib --target-dir "$(TARGET)" \
		-- -C llvm-args=-inline-threshold=100 -C llvm-args=-unroll-runtime=false -C llvm-args=-unroll-threshold=0 \
		--emit "obj=$(abspath $(TARGET))/c/whenlock.o"
	@mkdir -p $(@D)
	$(OBJCOPY) --strip-debug -R .group -R .llvmbc -R .llvmcmd -w -G '!whenlock_tsan_*' -G 'whenlock_*' \
		"$(TARGET)/c/whenlock.o" $@

$(LIB)/libwhenlock.a: $(LIB)/whenlock.o
	$(RM) $@
	$(AR) rcs $@ $<

$(LIB)/$(SONAME): $(LIB)/whenlock.o
	$(CC) -shared -static-libgcc -Wl,-soname,$(SONAME),--gc-sections,--as-needed,--exclude-libs,ALL \
		-Wl,-z,defs,-z,relro,-z,now,-z,noexecstack,-z,noseparate-code $(LDFLAGS) $< -pthread -ldl -o $@
	ln -sf $(SONAME) $(LIB)/libwhenlock.so

install: ROOT = $(DESTDIR)$(PREFIX)
install: $(LIBRARIES)
	install -d "$(ROOT)/include" "$(ROOT)/lib/pkgconfig" "$(ROOT)/lib/cmake/whenlock"
	install -m 644 include/* "$(ROOT)/include"
	install -m 644 build/lib/libwhenlock.a "$(ROOT)/lib"
	install -m 755 build/lib/$(SONAME) "$(ROOT)/lib/libwhenlock.so.$(VERSION)"
	ln -sf libwhenlock.so.$(VERSION) "$(ROOT)/lib/$(SONAME)"
	ln -sf $(SONAME) "$(ROOT)/lib/libwhenlock.so"
	sed -e 's/@VERSION@/$(VERSION)/' -e 's/@LIBRARIES@/-lpthread -ldl/' packaging/whenlock.pc.in \
		> "$(ROOT)/lib/pkgconfig/whenlock.pc"
	install -m 644 packaging/cmake/whenlock*.cmake "$(ROOT)/lib/cmake/whenlock"
	sed 's/@VERSION@/$(VERSION)/' packaging/cmake/whenlockConfigVersion.cmake.in \
		> "$(ROOT)/lib/cmake/whenlock/whenlockConfigVersion.cmake"

header:
	WHENLOCK_WRITE_HEADER=1 $(CARGO) test -p whenlock-c --test header

# Python

build/venv/ready: python/requirements-dev.txt
	$(PYTHON) -m venv build/venv
	$(VENV)/pip install --quiet -r $<
	touch $@

python: build/venv/whenlock
build/venv/whenlock: build/venv/ready pyproject.toml $(C_ABI) $(wildcard include/*) bindings/python/Cargo.toml \
		$(shell find bindings/python -name '*.rs') $(wildcard python/whenlock/*.py*)
	PATH="$(CURDIR)/$(VENV):$$PATH" $(VENV)/pip install --quiet --no-build-isolation --force-reinstall .
	touch $@

FILE ?= README.md

build/demo/libpipe.so: python/examples/demo/pipe.c include/whenlock.h | build/lib/$(SONAME)
	@mkdir -p $(@D)
	$(C) -shared -fPIC $< $(LINK) -o $@

demo: $(LIBRARIES) python build/demo/libpipe.so
	$(VENV)/python python/examples/demo/pipe.py build/demo/libpipe.so "$(FILE)"

# Tests

# The longest part starts first, so that it does not end up running alone.
test: test-c lint test-rust test-python test-cpp test-models test-detectors

lint: python
	$(CARGO) fmt --all --check
	PYO3_PYTHON="$(CURDIR)/$(VENV)/python" $(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --no-deps -p whenlock
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(VENV)/mypy

test-rust:
	$(CARGO) test --locked
	$(CARGO) run --locked --example pipeline
	$(CARGO) run --locked --example soak -- 0.05 0 629
	@mkdir -p build
	WHENLOCK_CHECK=1 $(CARGO) test --locked -q -p whenlock --test suite -- $(NOT_CHECKED:%=--skip %) \
		--nocapture > build/checked-rust.log 2>&1 || { cat build/checked-rust.log; exit 1; }
	! grep -E '$(FALSE_ALARMS)' build/checked-rust.log
	$(if $(CI)$(shell command -v valgrind),$(UNDER_VALGRIND) nth_panic,@echo 'skipped: valgrind is not installed')

UNDER_VALGRIND := RUST_BACKTRACE=0 $(CARGO) test --locked -q -p whenlock --test suite --config "target.'cfg(unix)'.runner = \
	'valgrind -q --error-exitcode=1 --leak-check=full --show-leak-kinds=definite --errors-for-leak-kinds=definite'"

# Check mode must not say these of our own tests.
FALSE_ALARMS := whenlock: (a guard turned true|lock-order)
# The Python test files that also run in check mode.
CHECKED := region entry misuse options callers tasks blocks
# These count guard calls or look at the line, and in check mode waiters keep stepping out of it.
NOT_CHECKED := evaluat only_so_many a_dump tests_no_guard oldest_eligible busy_key ten_thousand turns:: order::
# This takes regions in every order.
NOT_CHECKED += in_any_order

LOOM := RUSTFLAGS='--cfg loom' $(CARGO) test --locked --profile checked --target-dir $(TARGET)/loom \
	-p whenlock --test loom

test-models:
	LOOM_QUICK=1 $(LOOM)
	$(if $(CI)$(shell command -v spin),sh rust/models/check.sh quick,@echo 'skipped: spin is not installed')

# The C tests under the sanitizers and Valgrind.
DETECTORS := bindings/c/tests/test_sanitizers.py bindings/c/tests/test_valgrind.py

test-c: $(LIBRARIES) python
	$(VENV)/pytest -q bindings/c/tests $(DETECTORS:%=--ignore=%)

test-detectors: $(LIBRARIES) python
	$(VENV)/pytest -q $(DETECTORS)

test-cpp: $(LIBRARIES) python
	$(VENV)/pytest -q bindings/cpp/tests

# Among these are the examples and the samples in the docs.
test-python: $(LIBRARIES) python
	WHENLOCK_CHECK=1 $(VENV)/pytest -q -s $(CHECKED:%=python/tests/test_%.py) \
		> build/checked-python.log 2>&1 || { cat build/checked-python.log; exit 1; }
	! grep -E '$(FALSE_ALARMS)' build/checked-python.log
	$(VENV)/pytest -q python/tests packaging/tests verification/kills

# Longer checks

MINUTES ?= 10
WAITS ?= 0
KILLS ?= 10000

models: loom
	sh rust/models/check.sh full

loom:
	$(LOOM)

mutants:
	$(PYTHON) verification/mutants/run.py

soak:
	$(CARGO) run --locked --profile checked --example soak -- $(MINUTES) $(WAITS) $(SEED)

build/kills/worker: verification/kills/worker.c include/whenlock.h | build/lib/$(SONAME)
	@mkdir -p $(@D)
	$(C) $< $(LINK) -o $@

soak-kills: $(LIBRARIES) python build/kills/worker
	$(VENV)/python verification/kills/soak.py build/kills/worker $(KILLS)

packages: $(LIBRARIES) python
	packaging/wheel/check

compat: compat-native compat-python_module compat-rust_crate
compat-%: $(LIBRARIES) python
	verification/compat/check $*

cross:
	packaging/cross/check

# Packages for those who have no Rust

dist:
	PYTHON="$(PYTHON)" packaging/dist/build $(SYSTEMS)

# Some of the Python tests load build/lib as a second copy of the library.
test-dist: $(LIBRARIES)
	PYTHON="$(PYTHON)" packaging/dist/check $(SYSTEMS)

# The benchmark

SCENARIOS := bench/native/scenarios.c bench/native/measure.c

build/bench/%.o: bench/native/%.c bench/native/scenarios.h
	@mkdir -p $(@D)
	$(C) -c $< -o $@

build/lib/librust_peers.so: bench/rust-peers/src/lib.rs
	$(CARGO) build --release --locked -p rust-peers
	install -D $(TARGET)/release/librust_peers.so $@

build/bench/native: $(wildcard bench/native/*.cc bench/native/*.h include/*) \
		$(SCENARIOS:bench/native/%.c=build/bench/%.o) build/lib/librust_peers.so | build/lib/$(SONAME)
	@.ci/install libabsl-dev libnsync-dev valgrind
	$(CXX) -std=c++17 $(WARNINGS) $(CXXFLAGS) -DNDEBUG -Iinclude -pthread -rdynamic \
		$(filter %.cc %.o,$^) $(LINK) -lrust_peers -labsl_synchronization -lnsync_cpp -ldl -o $@

build/bench/rust-%: $(wildcard bench/rust-rows/src/*.rs) $(CORE)
	$(CARGO) build --release --locked -p rust-rows --bin $(@F)
	install -D $(TARGET)/release/$(@F) $@

# A commit to compare with. Running one short row has its own Makefile build all that its benchmark needs.
ifdef AGAINST
OLDER := build/against/$(or $(shell git rev-parse -q --verify '$(AGAINST)^{commit}'),$(error $(AGAINST) is not a commit))
endif

build/against/%/ready:
	rm -rf $(@D) && mkdir -p $(@D)
	git archive $* | tar -x -C $(@D)
	$(MAKE) -C $(@D) bench ROW=uncontended QUICK=1 AGAINST= JSON= CARGO_TARGET_DIR=target
	touch $@

bench: $(LIBRARIES) $(addprefix build/bench/,native rust-tasks rust-choice rust-permits) python $(OLDER:%=%/ready)
	$(VENV)/python bench/run.py $(if $(QUICK),--quick) $(if $(ROW),--row "$(ROW)") $(if $(JSON),--json "$(JSON)") \
		$(OLDER:%=--against %) $(if $(PEERS),--peers)

# Rewrites the tables in the README and docs/ from docs/benchmark.json.
figures:
	$(PYTHON) bench/publish.py

clean:
	rm -rf build dist $(TARGET)
