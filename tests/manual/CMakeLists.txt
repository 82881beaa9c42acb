if(NOT TARGET mlsgd_program)
  return()
endif()

add_test(NAME manual COMMAND ${MLSGD_PYTHON} -m pytest -q -p no:cacheprovider
         ${CMAKE_CURRENT_SOURCE_DIR} --basetemp ${CMAKE_CURRENT_BINARY_DIR}/work)
set_tests_properties(manual PROPERTIES TIMEOUT 300 ENVIRONMENT
  "MLSGD=$<TARGET_FILE:mlsgd_program>;PYTHONPATH=${PROJECT_BINARY_DIR}/python;PYTHONDONTWRITEBYTECODE=1")
