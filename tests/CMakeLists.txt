find_package(Catch2 QUIET)
if(NOT Catch2_FOUND)
  message(STATUS "Catch2 was not found, so there are no tests")
  return()
endif()

# Open MPI starts no more ranks than cores, and none as root, unless it is told to.
set(mpi_environment OMPI_MCA_rmaps_base_oversubscribe=1
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe OMPI_ALLOW_RUN_AS_ROOT=1
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1)

function(mlsgd_add_test_main name source)
  add_library(${name} STATIC ${source})
  target_include_directories(${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(${name} PUBLIC mlsgd_own_flags Catch2::Catch2 ${ARGN})
  target_compile_options(${name} PRIVATE -O0)
endfunction()

mlsgd_add_test_main(mlsgd_catch support/catch_session.cpp)
mlsgd_add_test_main(mlsgd_test_main support/main.cpp mlsgd_catch)
if(TARGET mlsgd::mpi)
  mlsgd_add_test_main(mlsgd_mpi_test_main support/mpi_main.cpp mlsgd_catch mlsgd::mpi)
endif()

# mlsgd_add_tests(name SOURCES ... [LIBRARIES ...] [RANKS ...])
# The sources compile as one unit, so that they instantiate heavy templates once. With RANKS, the
# cases tagged [mpi] also run under mpiexec on each of these numbers of ranks.
function(mlsgd_add_tests name)
  cmake_parse_arguments(PARSE_ARGV 1 ARG "" "" "SOURCES;LIBRARIES;RANKS")
  add_executable(test_${name} ${ARG_SOURCES})
  set_target_properties(test_${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  add_test(NAME ${name} COMMAND test_${name})
  if(ARG_RANKS AND TARGET mlsgd::mpi)
    target_link_libraries(test_${name} PRIVATE mlsgd_mpi_test_main ${ARG_LIBRARIES})
    target_compile_definitions(test_${name} PRIVATE MLSGD_TEST_MPI)
    foreach(ranks IN LISTS ARG_RANKS)
      add_test(NAME ${name}_on_${ranks}_ranks
               COMMAND ${MPIEXEC_EXECUTABLE} -n ${ranks} $<TARGET_FILE:test_${name}> "[mpi]")
      set_tests_properties(${name}_on_${ranks}_ranks PROPERTIES TIMEOUT 300
                           ENVIRONMENT "${mpi_environment}")
      # Ranks that have a core each spin while they wait. Crowded ones sleep, and leave room.
      if(ranks LESS_EQUAL cores)
        set_tests_properties(${name}_on_${ranks}_ranks PROPERTIES PROCESSORS ${ranks})
      endif()
    endforeach()
  else()
    target_link_libraries(test_${name} PRIVATE mlsgd_test_main ${ARG_LIBRARIES})
  endif()
endfunction()

# Checks the compiler's messages for the area's misuse.cpp, with further flags.
function(mlsgd_add_misuse_test area)
  add_test(NAME ${area}_misuse COMMAND ${CMAKE_COMMAND} -DCOMPILER=${CMAKE_CXX_COMPILER}
    "-DFLAGS=${CMAKE_CXX_FLAGS} ${ARGN}" -DSOURCE=${CMAKE_CURRENT_SOURCE_DIR}/misuse.cpp
    "-DINCLUDES=$<TARGET_PROPERTY:test_${area},INCLUDE_DIRECTORIES>"
    -P ${PROJECT_SOURCE_DIR}/tests/support/misuse.cmake)
endfunction()

# The longest tests come first, so that no core idles at the end.
mlsgd_add_subfolders(FIRST manual own_pde optimizer meshes program)
