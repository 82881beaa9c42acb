# Built on request.
add_executable(paper_example EXCLUDE_FROM_ALL main.cpp)
target_link_libraries(paper_example PRIVATE mlsgd_own_compiled)
