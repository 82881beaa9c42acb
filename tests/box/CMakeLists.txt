mlsgd_add_tests(box RANKS 2 3 4 8 LIBRARIES mlsgd_own_compiled
  SOURCES accuracy.cpp agreement.cpp preconditioner.cpp robustness.cpp team.cpp)

# AVX2's vectors, whatever this processor has. The sanitizers' build has vectors of 4 floats.
mlsgd_add_tests(box_width_8 SOURCES agreement.cpp)
target_compile_definitions(test_box_width_8 PRIVATE MLSGD_SIMD_WIDTH=8 MLSGD_TEST_ONLY_2D)
# Optimising less halves the time to compile.
target_compile_options(test_box_width_8 PRIVATE -Og)

# What it saves in compiling outweighs the slower run.
target_compile_options(test_box PRIVATE -O1)
