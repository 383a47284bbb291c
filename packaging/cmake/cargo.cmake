# A script that static.cmake runs at build time. It has CARGO build for TRIPLE, and brings LIBRARY up to date.
cmake_minimum_required(VERSION 3.16)

set(target_dir "$ENV{CARGO_TARGET_DIR}")
if(target_dir STREQUAL "")
  set(target_dir "${SCRATCH}/target")
elseif(NOT IS_ABSOLUTE "${target_dir}")
  get_filename_component(target_dir "${target_dir}" ABSOLUTE)
endif()

set(arguments rustc --locked --profile c -p whenlock-c --crate-type staticlib --target-dir "${target_dir}")
set(built "${target_dir}/c")
if(TRIPLE)
  list(APPEND arguments --target "${TRIPLE}")
  set(built "${target_dir}/${TRIPLE}/c")
endif()
# The same command as the Makefile's, with objcopy or without, so that cargo builds once for both.
list(APPEND arguments -- -C llvm-args=-inline-threshold=100 -C llvm-args=-unroll-runtime=false -C llvm-args=-unroll-threshold=0)
list(APPEND arguments --emit "obj=${built}/whenlock.o")

# The jobserver that this names is not open here.
unset(ENV{MAKEFLAGS})
execute_process(COMMAND "${CARGO}" ${arguments} RESULT_VARIABLE failed)
if(failed)
  message(FATAL_ERROR "cargo could not build whenlock")
endif()

set(archive "${built}/libwhenlock_c.a")
if(TRIPLE MATCHES "-msvc$")
  set(archive "${built}/whenlock_c.lib")
endif()
if(NOT "${archive}" IS_NEWER_THAN "${LIBRARY}")
  return()
endif()
file(REMOVE "${LIBRARY}")
get_filename_component(folder "${LIBRARY}" DIRECTORY)
file(MAKE_DIRECTORY "${folder}")

# As in the Makefile: one object with only whenlock_* global, so that it can stand beside another Rust library.
if(OBJCOPY)
  execute_process(
    COMMAND "${OBJCOPY}" --strip-debug -R .group -R .llvmbc -R .llvmcmd -w -G "!whenlock_tsan_*" -G "whenlock_*"
            "${built}/whenlock.o" "${SCRATCH}/whenlock.o"
    RESULT_VARIABLE failed)
  if(NOT failed)
    execute_process(COMMAND "${AR}" rcs "${LIBRARY}" "${SCRATCH}/whenlock.o" RESULT_VARIABLE failed)
  endif()
  if(NOT failed)
    return()
  endif()
  message(WARNING "${OBJCOPY} or ${AR} failed, so whenlock's static library keeps Rust's own global symbols")
endif()
configure_file("${archive}" "${LIBRARY}" COPYONLY)
