if(NOT TARGET mlsgd_program)
  return()
endif()

set(environment MLSGD=$<TARGET_FILE:mlsgd_program> PYTHONDONTWRITEBYTECODE=1)
if(TARGET mlsgd::mpi)
  list(APPEND environment MPIEXEC=${MPIEXEC_EXECUTABLE} ${mpi_environment})
endif()

file(GLOB scripts CONFIGURE_DEPENDS test_*.py)
foreach(script IN LISTS scripts)
  cmake_path(GET script STEM name)
  string(REPLACE test_ program_ name ${name})
  add_test(NAME ${name} COMMAND ${MLSGD_PYTHON} -m pytest -q -p no:cacheprovider ${script}
           --basetemp ${CMAKE_CURRENT_BINARY_DIR}/${name})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT "${environment}" TIMEOUT 600)
endforeach()

# The schema's tests start the program thousands of times, and loading MPI would take most of that.
if(TARGET mlsgd::mpi)
  add_executable(test_serial_program ${PROJECT_SOURCE_DIR}/examples/program/main.cpp)
  target_link_libraries(test_serial_program PRIVATE mlsgd_program_parts)
  set_tests_properties(program_schema PROPERTIES ENVIRONMENT
                       "MLSGD=$<TARGET_FILE:test_serial_program>;PYTHONDONTWRITEBYTECODE=1")
endif()
