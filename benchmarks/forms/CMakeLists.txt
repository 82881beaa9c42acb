add_executable(benchmark_forms main.cpp)
target_include_directories(benchmark_forms PRIVATE ${PROJECT_SOURCE_DIR}/examples)
target_link_libraries(benchmark_forms PRIVATE mlsgd_own_forms)
