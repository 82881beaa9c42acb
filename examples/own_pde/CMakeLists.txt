add_executable(own_pde main.cpp)
target_link_libraries(own_pde PRIVATE mlsgd_own_flags)
