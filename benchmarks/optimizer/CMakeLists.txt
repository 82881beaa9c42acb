add_executable(benchmark_optimizer accuracy.cpp decisions.cpp main.cpp ordinary.cpp problems.cpp
               race.cpp scaling.cpp speed.cpp)
set_target_properties(benchmark_optimizer PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
set_source_files_properties(decisions.cpp ordinary.cpp problems.cpp
                            PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_link_libraries(benchmark_optimizer PRIVATE mlsgd_own_compiled)
target_compile_definitions(benchmark_optimizer PRIVATE
                           MLSGD_SQUARE_MESH="${PROJECT_SOURCE_DIR}/tests/meshes/square.msh")
if(TARGET mlsgd::mpi)
  target_link_libraries(benchmark_optimizer PRIVATE mlsgd::mpi)
  target_compile_definitions(benchmark_optimizer PRIVATE MLSGD_BENCHMARK_MPI)
endif()
