if(NOT MLSGD_BUILD_PROGRAM)
  return()
endif()

find_path(MLSGD_BOOST_INCLUDE boost/random/sobol.hpp REQUIRED)
find_path(MLSGD_CLI11_INCLUDE CLI/CLI.hpp REQUIRED)

# Headers take most of the time to compile, so there are few units.
file(GLOB front CONFIGURE_DEPENDS input/*.cpp output/*.cpp)
add_library(mlsgd_program_front STATIC EXCLUDE_FROM_ALL ${front})
target_include_directories(mlsgd_program_front PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_include_directories(mlsgd_program_front SYSTEM PUBLIC ${MLSGD_BOOST_INCLUDE}
                           PRIVATE ${MLSGD_CLI11_INCLUDE})
target_link_libraries(mlsgd_program_front PUBLIC mlsgd_portable_flags mlsgd::readers)
target_compile_definitions(mlsgd_program_front PUBLIC MLSGD_VERSION="${PROJECT_VERSION}")
target_compile_options(mlsgd_program_front PRIVATE -Og)
set_target_properties(mlsgd_program_front PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
mlsgd_share_with_python(mlsgd_program_front)

# mlsgd_add_program(name flags [EXCLUDE_FROM_ALL]). Only main.cpp knows whether there is MPI.
function(mlsgd_add_program name flags)
  file(GLOB commands CONFIGURE_DEPENDS commands/*.cpp model/nodal_files.cpp)
  set(models model/boxes.cpp model/meshes.cpp model/parts.cpp)
  add_library(${name}_parts OBJECT EXCLUDE_FROM_ALL ${models} ${commands})
  target_link_libraries(${name}_parts PUBLIC ${flags} mlsgd_program_front)
  set_target_properties(${name}_parts PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP
                        OPTIMIZE_DEPENDENCIES ON)
  set_source_files_properties(${commands} PROPERTIES UNITY_GROUP parts)
  if(MLSGD_FEW_UNITS)
    set_source_files_properties(${models} PROPERTIES UNITY_GROUP parts)
  endif()
  mlsgd_share_with_python(${name}_parts)

  add_executable(${name} ${ARGN} main.cpp)
  target_link_libraries(${name} PRIVATE ${name}_parts)
  if(TARGET mlsgd::mpi)
    target_link_libraries(${name} PRIVATE mlsgd::mpi)
    target_compile_definitions(${name} PRIVATE MLSGD_PROGRAM_MPI)
  endif()
endfunction()

mlsgd_add_program(mlsgd_program mlsgd_own_compiled)
set_target_properties(mlsgd_program PROPERTIES OUTPUT_NAME mlsgd)
configure_file(mlsgd_plot.py ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/mlsgd-plot COPYONLY)
file(GLOB figures CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} mlsgd_figures/*.py)
foreach(module IN LISTS figures)
  configure_file(${module} ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/${module} COPYONLY)
endforeach()

if(MLSGD_INSTALL)
  # Optional, so that the headers can be installed without building anything.
  install(TARGETS mlsgd_program RUNTIME COMPONENT program OPTIONAL)
  install(PROGRAMS mlsgd_plot.py TYPE BIN RENAME mlsgd-plot COMPONENT common)
  install(FILES ${figures} DESTINATION share/mlsgd/mlsgd_figures COMPONENT common)
  include(portable.cmake)
endif()
