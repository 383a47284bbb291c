# The target whenlock_static, whose file is `static_library`. Cargo links nothing, so it needs to know
# nothing of a cross compiler.
include(CheckSymbolExists)
include("${CMAKE_CURRENT_LIST_DIR}/rust_target.cmake")

set(rust_target "${WHENLOCK_RUST_TARGET}")
if(NOT rust_target)
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    check_symbol_exists(__GLIBC__ limits.h WHENLOCK_HAS_GLIBC)
  endif()
  whenlock_rust_target(rust_target "${WHENLOCK_HAS_GLIBC}")
endif()

if(rust_target MATCHES "-msvc$")
  set(static_library "${PROJECT_BINARY_DIR}/lib/whenlock_static.lib")
else()
  set(static_library "${PROJECT_BINARY_DIR}/lib/libwhenlock.a")
endif()

set(objcopy "")
if(CMAKE_EXECUTABLE_FORMAT STREQUAL "ELF" AND CMAKE_OBJCOPY)
  set(objcopy "${CMAKE_OBJCOPY}")
endif()

# It runs in every build, because only cargo knows what is out of date.
add_custom_target(whenlock_build ALL
  COMMAND "${CMAKE_COMMAND}" "-DCARGO=${WHENLOCK_CARGO}" "-DTRIPLE=${rust_target}" "-DOBJCOPY=${objcopy}"
          "-DAR=${CMAKE_AR}" "-DSCRATCH=${PROJECT_BINARY_DIR}" "-DLIBRARY=${static_library}"
          -P "${CMAKE_CURRENT_LIST_DIR}/cargo.cmake"
  BYPRODUCTS "${static_library}"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  USES_TERMINAL VERBATIM)

add_library(whenlock_static INTERFACE)
add_library(whenlock::static ALIAS whenlock_static)
add_dependencies(whenlock_static whenlock_build)
target_include_directories(whenlock_static INTERFACE "${PROJECT_SOURCE_DIR}/include")
target_link_libraries(whenlock_static INTERFACE "${static_library}" Threads::Threads ${whenlock_system_libraries})
