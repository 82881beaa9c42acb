# One small program for toolchains.sh. The other tests cover the same ground with this compiler.
add_executable(test_small EXCLUDE_FROM_ALL small.cpp)
if(TARGET mlsgd::mpi)
  target_link_libraries(test_small PRIVATE mlsgd_mpi_test_main)
else()
  target_link_libraries(test_small PRIVATE mlsgd_test_main)
endif()

add_test(NAME fast_math COMMAND ${CMAKE_COMMAND} -DCOMPILER=${CMAKE_CXX_COMPILER}
  -DSOURCES=${PROJECT_SOURCE_DIR} -P ${CMAKE_CURRENT_SOURCE_DIR}/fast_math.cmake)
