# tables.py builds these itself, also against an older commit.
add_executable(bench_peak_memory peak_memory.cpp)
target_link_libraries(bench_peak_memory PRIVATE mlsgd_own_flags)
if(TARGET mlsgd::mpi)
  add_executable(bench_sample_time sample_time.cpp)
  target_link_libraries(bench_sample_time PRIVATE mlsgd_own_flags mlsgd::mpi)
endif()
