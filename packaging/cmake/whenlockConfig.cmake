# whenlock::whenlock is the shared library, and whenlock::static the static one. Every path is relative
# to this file, so the prefix can be moved.
include(CMakeFindDependencyMacro)
find_dependency(Threads)

function(_whenlock_import here)
  get_filename_component(prefix "${here}/../../.." ABSOLUTE)
  include("${here}/whenlockSystem.cmake")

  add_library(whenlock::whenlock SHARED IMPORTED)
  if(MSVC)
    set(shared IMPORTED_LOCATION "${prefix}/bin/whenlock.dll" IMPORTED_IMPLIB "${prefix}/lib/whenlock.lib")
  elseif(WIN32)
    set(shared IMPORTED_LOCATION "${prefix}/bin/whenlock.dll" IMPORTED_IMPLIB "${prefix}/lib/libwhenlock.dll.a")
  elseif(APPLE)
    set(shared IMPORTED_LOCATION "${prefix}/lib/libwhenlock.0.dylib" IMPORTED_SONAME @rpath/libwhenlock.0.dylib)
  else()
    set(shared IMPORTED_LOCATION "${prefix}/lib/libwhenlock.so.0" IMPORTED_SONAME libwhenlock.so.0)
  endif()
  set_target_properties(whenlock::whenlock PROPERTIES ${shared}
    INTERFACE_INCLUDE_DIRECTORIES "${prefix}/include"
    INTERFACE_LINK_LIBRARIES "Threads::Threads;${CMAKE_DL_LIBS}")

  if(MSVC)
    set(static "${prefix}/lib/whenlock_static.lib")
  else()
    set(static "${prefix}/lib/libwhenlock.a")
  endif()
  # MSVC cannot use a static library that was built for MinGW.
  if(EXISTS "${static}")
    add_library(whenlock::static STATIC IMPORTED)
    set_target_properties(whenlock::static PROPERTIES IMPORTED_LOCATION "${static}"
      INTERFACE_INCLUDE_DIRECTORIES "${prefix}/include"
      INTERFACE_LINK_LIBRARIES "Threads::Threads;${whenlock_system_libraries}")
  endif()
endfunction()

if(NOT TARGET whenlock::whenlock)
  _whenlock_import("${CMAKE_CURRENT_LIST_DIR}")
endif()
