add_executable(fin EXCLUDE_FROM_ALL main.cpp)
target_link_libraries(fin PRIVATE mlsgd_own_forms)
