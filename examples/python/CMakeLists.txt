if(NOT TARGET mlsgd_program)
  return()
endif()

set(Python_EXECUTABLE ${MLSGD_PYTHON})
find_package(Python 3.11 QUIET COMPONENTS Interpreter Development.Module)
set(PYBIND11_NOPYTHON ON)
find_package(pybind11 2.10 CONFIG QUIET)
if(NOT Python_FOUND OR NOT pybind11_FOUND)
  add_custom_target(mlsgd_python VERBATIM
    COMMAND ${CMAKE_COMMAND} -E echo "The Python package needs pybind11 2.10 and the headers of \
Python 3.11, or newer ones. On Debian, run cmake/packages.sh python, and configure again."
    COMMAND ${CMAKE_COMMAND} -E false)
  return()
endif()

add_library(mlsgd_binding STATIC EXCLUDE_FROM_ALL binding/module.cpp)
target_link_libraries(mlsgd_binding PRIVATE mlsgd_own_compiled mlsgd_program_front
                      pybind11::headers Python::Module)
# It only passes calls on, so it is compiled in the quickest way.
target_compile_options(mlsgd_binding PRIVATE -O0)
mlsgd_share_with_python(mlsgd_binding)

# The binding is linked last. Of each inline function the module so gets the copy that the program
# has, with its speed and its rounding.
set(packages ${PROJECT_BINARY_DIR}/python)
add_library(mlsgd_python MODULE EXCLUDE_FROM_ALL)
target_link_libraries(mlsgd_python PRIVATE mlsgd_program_parts mlsgd_own_compiled
                      mlsgd_program_front mlsgd_binding)
target_link_options(mlsgd_python PRIVATE LINKER:-u,$<$<PLATFORM_ID:Darwin>:_>PyInit__core)
set_target_properties(mlsgd_python PROPERTIES PREFIX "" OUTPUT_NAME _core SUFFIX .${Python_SOABI}.so
                      LIBRARY_OUTPUT_DIRECTORY ${packages}/mlsgd)

file(GLOB sources CONFIGURE_DEPENDS mlsgd/*.py mlsgd/*.pyi mlsgd/py.typed
     ${PROJECT_SOURCE_DIR}/examples/program/mlsgd_figures/*.py)
foreach(source IN LISTS sources)
  string(REGEX MATCH "[^/]+/[^/]+$" name ${source})
  configure_file(${source} ${packages}/${name} COPYONLY)
endforeach()
