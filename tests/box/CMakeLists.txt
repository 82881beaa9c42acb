mlsgd_add_tests(box RANKS 2 3 4 8 LIBRARIES mlsgd_own_compiled
  SOURCES accuracy.cpp agreement.cpp preconditioner.cpp robustness.cpp team.cpp)

# The narrower vectors of other processors. Optimising less halves the time to compile.
foreach(width 4 8)
  mlsgd_add_tests(box_width_${width} SOURCES agreement.cpp)
  target_compile_definitions(test_box_width_${width}
                             PRIVATE MLSGD_SIMD_WIDTH=${width} MLSGD_TEST_ONLY_2D)
  target_compile_options(test_box_width_${width} PRIVATE -Og)
endforeach()

# What it saves in compiling outweighs the slower run.
target_compile_options(test_box PRIVATE -O1)
