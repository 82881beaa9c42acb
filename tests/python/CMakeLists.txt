if(NOT TARGET mlsgd_binding)
  message(STATUS "The Python package cannot be built, so it is not tested")
  return()
endif()

add_custom_target(test_python ALL)
add_dependencies(test_python mlsgd_python)
add_test(NAME python COMMAND ${MLSGD_PYTHON} -m pytest -q -p no:cacheprovider
         ${CMAKE_CURRENT_SOURCE_DIR} --basetemp ${CMAKE_CURRENT_BINARY_DIR}/work)
set_tests_properties(python PROPERTIES TIMEOUT 300 ENVIRONMENT
  "MLSGD=$<TARGET_FILE:mlsgd_program>;PYTHONPATH=${PROJECT_BINARY_DIR}/python;PYTHONDONTWRITEBYTECODE=1")
