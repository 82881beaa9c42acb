# Built on request: the tests compile the same headers.
add_executable(own_pde EXCLUDE_FROM_ALL main.cpp)
target_link_libraries(own_pde PRIVATE mlsgd_own_forms)
