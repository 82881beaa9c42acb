# A project outside the checkout. It fetches mlsgd if it is given a git URL, and else finds it.
cmake_minimum_required(VERSION 3.21)
project(consumer CXX)

option(WITH_MPI "Ask for mlsgd::mpi" OFF)

if(GIT_URL)
  include(FetchContent)
  set(MLSGD_WITH_MPI ${WITH_MPI})
  FetchContent_Declare(mlsgd GIT_REPOSITORY ${GIT_URL} GIT_TAG ${GIT_TAG})
  FetchContent_MakeAvailable(mlsgd)
elseif(WITH_MPI)
  find_package(mlsgd 0.1 REQUIRED COMPONENTS mpi)
else()
  find_package(mlsgd 0.1 REQUIRED)
endif()

add_executable(count count.cpp)
if(WITH_MPI)
  target_link_libraries(count PRIVATE mlsgd::mpi)
  target_compile_definitions(count PRIVATE WITH_MPI)
else()
  target_link_libraries(count PRIVATE mlsgd::mlsgd)
  foreach(unasked MPI::MPI_CXX nlohmann_json::nlohmann_json Catch2::Catch2 mlsgd_program)
    if(TARGET ${unasked} AND NOT MLSGD_BUILD_PROGRAM)
      message(FATAL_ERROR "mlsgd brought ${unasked}, which was not asked for")
    endif()
  endforeach()
endif()

add_executable(interface EXCLUDE_FROM_ALL interface.cpp second_unit.cpp)
target_link_libraries(interface PRIVATE mlsgd::mlsgd)

add_executable(interface_compiled EXCLUDE_FROM_ALL interface.cpp second_unit.cpp)
target_link_libraries(interface_compiled PRIVATE mlsgd::compiled)

add_executable(other_width EXCLUDE_FROM_ALL count.cpp)
target_link_libraries(other_width PRIVATE mlsgd::compiled)
target_compile_definitions(other_width PRIVATE MLSGD_SIMD_WIDTH=8)
