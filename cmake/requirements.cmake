# Finds what the core headers need. `mlsgd_lacking` gets a sentence for each thing that is missing
# or too old.
macro(mlsgd_find_requirements)
  set(mlsgd_lacking "")
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    _mlsgd_at_least(g++ 11 "${CMAKE_CXX_COMPILER_VERSION}" "set CMAKE_CXX_COMPILER")
  elseif(CMAKE_CXX_COMPILER_ID MATCHES "^(Apple)?Clang$")
    _mlsgd_at_least(clang 14 "${CMAKE_CXX_COMPILER_VERSION}" "set CMAKE_CXX_COMPILER")
  elseif(CMAKE_CXX_COMPILER_ID MATCHES "^(MSVC|Intel)$")
    _mlsgd_at_least("icpx, g++ 11 or clang" 14 "" "set CMAKE_CXX_COMPILER")
  endif()
  # No version is asked for, since Eigen 5 does not answer a search for 3.4.
  find_package(Eigen3 QUIET NO_MODULE)
  _mlsgd_check(Eigen3 Eigen 3.4 libeigen3-dev)
  find_package(TBB QUIET)
  _mlsgd_check(TBB oneTBB 2021.1 libtbb-dev)
  find_package(fmt QUIET)
  _mlsgd_check(fmt fmt 9 libfmt-dev)
endmacro()

# A project's own way of finding a package may tell no version. The headers then check it.
macro(_mlsgd_check package name least debian_package)
  if(NOT ${package}_FOUND OR ${package}_VERSION)
    _mlsgd_at_least(${name} ${least} "${${package}_VERSION}"
                    "install ${debian_package}, or set ${package}_DIR")
  endif()
endmacro()

function(_mlsgd_at_least name least found remedy)
  if(found STREQUAL "")
    set(found none)
  elseif(found VERSION_GREATER_EQUAL least)
    return()
  endif()
  string(APPEND mlsgd_lacking "mlsgd needs ${name} ${least} or newer, and found ${found}: ${remedy}.\n")
  set(mlsgd_lacking "${mlsgd_lacking}" PARENT_SCOPE)
endfunction()
