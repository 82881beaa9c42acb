# Built on request: the tests compile the same headers.
add_executable(own_pde EXCLUDE_FROM_ALL main.cpp)
target_link_libraries(own_pde PRIVATE mlsgd_own_flags)
# Sparse solvers gain little from Eigen's vector code, which is slow to compile.
target_compile_definitions(own_pde PRIVATE EIGEN_DONT_VECTORIZE)
