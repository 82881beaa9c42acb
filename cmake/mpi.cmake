# Defines mlsgd::mpi where MPICH is found.
if(MLSGD_WITH_MPI)
  # On Debian, Open MPI takes over the plain names as soon as it is installed.
  if(NOT DEFINED MPI_EXECUTABLE_SUFFIX AND NOT DEFINED MPI_CXX_COMPILER)
    find_program(MLSGD_MPICH_WRAPPER mpicxx.mpich)
    if(MLSGD_MPICH_WRAPPER)
      set(MPI_EXECUTABLE_SUFFIX .mpich)
    endif()
  endif()
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI 4.0 COMPONENTS CXX)
endif()

if(MLSGD_WITH_MPI AND MPI_CXX_FOUND)
  add_library(mlsgd_mpi INTERFACE)
  add_library(mlsgd::mpi ALIAS mlsgd_mpi)
  target_link_libraries(mlsgd_mpi INTERFACE mlsgd::mlsgd MPI::MPI_CXX)
endif()
