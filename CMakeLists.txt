cmake_minimum_required(VERSION 3.21)
project(mlsgd VERSION 0.1.0 LANGUAGES CXX
        DESCRIPTION "Multilevel stochastic gradient descent for PDEs with uncertain coefficients")

option(MLSGD_BUILD_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
option(MLSGD_BUILD_EXAMPLES "Build the examples" ${PROJECT_IS_TOP_LEVEL})
option(MLSGD_BUILD_BENCHMARKS "Build the benchmarks" ${PROJECT_IS_TOP_LEVEL})
option(MLSGD_WITH_MPI "Use MPICH where it is found" ON)
option(MLSGD_NATIVE "Build this project's programs for this processor" ON)
option(MLSGD_WARNINGS_AS_ERRORS "Treat warnings in this project's programs as errors" OFF)

find_package(Eigen3 3.4 REQUIRED NO_MODULE)
find_package(TBB REQUIRED)
find_package(fmt REQUIRED)

add_library(mlsgd INTERFACE)
add_library(mlsgd::mlsgd ALIAS mlsgd)
target_include_directories(mlsgd INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
target_compile_features(mlsgd INTERFACE cxx_std_20)
target_link_libraries(mlsgd INTERFACE Eigen3::Eigen TBB::tbb fmt::fmt)

include(cmake/mpi.cmake)
include(cmake/own_targets.cmake)

if(MLSGD_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
