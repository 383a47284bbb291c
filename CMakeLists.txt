# Builds whenlock with cargo, by itself or under add_subdirectory or FetchContent. whenlock::whenlock is
# the static library unless BUILD_SHARED_LIBS is on, and whenlock::static always is.
cmake_minimum_required(VERSION 3.16)
project(whenlock LANGUAGES C)

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${PROJECT_SOURCE_DIR}" top_level)
option(WHENLOCK_INSTALL "Build both of whenlock's libraries, and install them" ${top_level})
set(WHENLOCK_RUST_TARGET "" CACHE STRING "The Rust target triple, if not the one that matches the C compiler")
find_program(WHENLOCK_CARGO cargo PATHS "$ENV{HOME}/.cargo/bin" "$ENV{USERPROFILE}/.cargo/bin" NO_CMAKE_FIND_ROOT_PATH)
if(NOT WHENLOCK_CARGO)
  message(FATAL_ERROR "Building whenlock from source needs cargo. Install Rust, set WHENLOCK_CARGO, "
                      "or use a built archive: see docs/install.md.")
endif()

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS Cargo.toml)
file(STRINGS Cargo.toml VERSION REGEX "^version = ")
string(REGEX MATCH "[0-9.]+" VERSION "${VERSION}")

find_package(Threads REQUIRED)
include(packaging/cmake/whenlockSystem.cmake)
include(packaging/cmake/static.cmake)
if(BUILD_SHARED_LIBS OR WHENLOCK_INSTALL)
  include(packaging/cmake/shared.cmake)
endif()
if(WHENLOCK_INSTALL)
  include(packaging/cmake/install.cmake)
endif()

add_library(whenlock INTERFACE)
add_library(whenlock::whenlock ALIAS whenlock)
if(BUILD_SHARED_LIBS)
  target_link_libraries(whenlock INTERFACE whenlock_shared)
else()
  target_link_libraries(whenlock INTERFACE whenlock_static)
endif()
