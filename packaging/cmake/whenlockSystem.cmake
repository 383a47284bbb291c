# Sets whenlock_system_libraries to what the static library needs beside the C library and threads.
if(WIN32)
  set(whenlock_system_libraries synchronization ntdll userenv ws2_32 dbghelp)
else()
  set(whenlock_system_libraries ${CMAKE_DL_LIBS})
endif()
