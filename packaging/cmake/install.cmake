# Installs what `make install` does, in the same places, and the licence.
set(flags ${whenlock_system_libraries})
if(NOT WIN32)
  list(PREPEND flags pthread)
endif()
list(TRANSFORM flags PREPEND -l)
list(JOIN flags " " LIBRARIES)
configure_file(packaging/whenlock.pc.in whenlock.pc @ONLY)
configure_file(packaging/cmake/whenlockConfigVersion.cmake.in whenlockConfigVersion.cmake @ONLY)

install(DIRECTORY include/ DESTINATION include)
install(FILES "${static_library}" DESTINATION lib)
install(TARGETS whenlock_shared RUNTIME DESTINATION bin LIBRARY DESTINATION lib ARCHIVE DESTINATION lib)
install(FILES "${PROJECT_BINARY_DIR}/whenlock.pc" DESTINATION lib/pkgconfig)
install(FILES packaging/cmake/whenlockConfig.cmake packaging/cmake/whenlockSystem.cmake
              "${PROJECT_BINARY_DIR}/whenlockConfigVersion.cmake"
        DESTINATION lib/cmake/whenlock)
install(FILES LICENSE DESTINATION share/doc/whenlock)
