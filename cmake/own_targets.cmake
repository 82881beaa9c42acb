# Flags for this project's own programs. None of them reaches a consumer.
add_library(mlsgd_portable_flags INTERFACE)
target_link_libraries(mlsgd_portable_flags INTERFACE mlsgd::mlsgd)
target_compile_options(mlsgd_portable_flags INTERFACE -Wall -Wextra -Wshadow -Wno-psabi
  # GCC 12 reports its own AVX-512 headers wherever Eigen uses them.
  "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>"
  # It would also spend a twentieth of its time on collecting garbage.
  $<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=786432>
  $<$<BOOL:${MLSGD_WARNINGS_AS_ERRORS}>:-Werror>
  # The headers refuse fast math, which is Intel's default.
  $<$<CXX_COMPILER_ID:IntelLLVM>:-fp-model=precise>
  # Without a build type they would be unusably slow.
  $<$<CONFIG:>:-O2>)

add_library(mlsgd_own_flags INTERFACE)
target_link_libraries(mlsgd_own_flags INTERFACE mlsgd_portable_flags)
if(MLSGD_NATIVE AND NOT CMAKE_CROSSCOMPILING)
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-march=native MLSGD_COMPILER_KNOWS_NATIVE)
  target_compile_options(mlsgd_own_flags INTERFACE
                         $<$<BOOL:${MLSGD_COMPILER_KNOWS_NATIVE}>:-march=native>)
endif()

set(CMAKE_CXX_EXTENSIONS OFF)

# Units that share templates compile sooner as one, unless there is a core for each.
include(ProcessorCount)
ProcessorCount(cores)
if(cores LESS 4)
  set(MLSGD_FEW_UNITS ON)
endif()

# Lets the Python module link a target's objects. Hidden names cannot be replaced when it is
# loaded, so the compiler calls and inlines them as it does in a program.
function(mlsgd_share_with_python target)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON
                        CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
endfunction()

# mlsgd::compiled with those flags, in two parts, since the program needs no weak forms.
mlsgd_add_compiled(mlsgd_own_compiled ${PROJECT_SOURCE_DIR}/cmake/compiled entries varying boxes)
target_link_libraries(mlsgd_own_compiled PUBLIC mlsgd_own_flags)
mlsgd_share_with_python(mlsgd_own_compiled)
if(MLSGD_FEW_UNITS)
  set_target_properties(mlsgd_own_compiled PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set_source_files_properties(cmake/compiled/boxes.cpp cmake/compiled/varying.cpp
                              PROPERTIES UNITY_GROUP equation)
endif()
mlsgd_add_compiled(mlsgd_own_forms ${PROJECT_SOURCE_DIR}/cmake/compiled forms)
set_target_properties(mlsgd_own_forms PROPERTIES OPTIMIZE_DEPENDENCIES ON)
target_link_libraries(mlsgd_own_forms PUBLIC mlsgd_own_compiled)

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

# Debian's packages serve Debian's Python, which need not be the first on the PATH.
find_program(MLSGD_PYTHON python3 HINTS /usr/bin DOC "The Python of the package and of the tests")
