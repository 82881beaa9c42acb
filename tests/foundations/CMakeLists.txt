mlsgd_add_tests(foundations RANKS 3 SOURCES box.cpp catalog.cpp noise.cpp simd.cpp team.cpp)
