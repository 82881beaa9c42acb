# The headers, the CMake package and the manual. The program's rules are in its own folder.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

set(package_folder ${CMAKE_INSTALL_DATADIR}/cmake/mlsgd)
write_basic_package_version_file(${PROJECT_BINARY_DIR}/mlsgdConfigVersion.cmake
                                 COMPATIBILITY SameMinorVersion ARCH_INDEPENDENT)

install(TARGETS mlsgd EXPORT mlsgdTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT mlsgdTargets NAMESPACE mlsgd:: DESTINATION ${package_folder} COMPONENT common)
install(FILES cmake/mlsgdConfig.cmake cmake/compiled.cmake cmake/mpi.cmake cmake/readers.cmake
              cmake/requirements.cmake              ${PROJECT_BINARY_DIR}/mlsgdConfigVersion.cmake
        DESTINATION ${package_folder} COMPONENT common)
install(DIRECTORY cmake/compiled DESTINATION ${package_folder} COMPONENT common)
install(DIRECTORY include/mlsgd TYPE INCLUDE COMPONENT common)
install(DIRECTORY docs/ DESTINATION ${CMAKE_INSTALL_DATADIR}/doc/mlsgd COMPONENT common)
install(DIRECTORY examples/problems DESTINATION ${CMAKE_INSTALL_DATADIR}/mlsgd COMPONENT common)
