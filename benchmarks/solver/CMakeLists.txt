if(TARGET mlsgd::mpi)
  add_executable(benchmark_solver_split split.cpp)
  target_link_libraries(benchmark_solver_split PRIVATE mlsgd_own_flags mlsgd::mpi)
endif()

find_package(benchmark QUIET)
if(NOT benchmark_FOUND)
  return()
endif()

add_executable(benchmark_solver race.cpp peers.cpp)
target_link_libraries(benchmark_solver PRIVATE mlsgd_own_flags benchmark::benchmark)
# Plain loops need this to be vectorised.
set_source_files_properties(peers.cpp PROPERTIES COMPILE_OPTIONS -O3)

find_path(CHOLMOD_INCLUDE_DIR cholmod.h PATH_SUFFIXES suitesparse)
find_library(CHOLMOD_LIBRARY cholmod)
if(CHOLMOD_INCLUDE_DIR AND CHOLMOD_LIBRARY)
  target_compile_definitions(benchmark_solver PRIVATE WITH_CHOLMOD)
  target_include_directories(benchmark_solver SYSTEM PRIVATE ${CHOLMOD_INCLUDE_DIR})
  target_link_libraries(benchmark_solver PRIVATE ${CHOLMOD_LIBRARY})
endif()

# Debian's hypre is built on Open MPI, so this program must never link MPICH.
find_path(HYPRE_INCLUDE_DIR HYPRE.h PATH_SUFFIXES hypre)
find_library(HYPRE_LIBRARY HYPRE)
find_path(OPEN_MPI_INCLUDE_DIR mpi.h NO_DEFAULT_PATH
          PATHS /usr/lib/${CMAKE_LIBRARY_ARCHITECTURE}/openmpi/include)
find_library(OPEN_MPI_LIBRARY mpi NO_DEFAULT_PATH PATHS ${OPEN_MPI_INCLUDE_DIR}/../lib)
if(HYPRE_INCLUDE_DIR AND HYPRE_LIBRARY AND OPEN_MPI_INCLUDE_DIR AND OPEN_MPI_LIBRARY)
  target_compile_definitions(benchmark_solver PRIVATE WITH_HYPRE OMPI_SKIP_MPICXX)
  target_include_directories(benchmark_solver SYSTEM PRIVATE ${HYPRE_INCLUDE_DIR}
                             ${OPEN_MPI_INCLUDE_DIR})
  target_link_libraries(benchmark_solver PRIVATE ${HYPRE_LIBRARY} ${OPEN_MPI_LIBRARY})
endif()
