# CMake asks the host which macOS it is, and on Linux takes it for one too old to have an rpath.
set(CMAKE_SHARED_LIBRARY_RUNTIME_C_FLAG "-Wl,-rpath,")
