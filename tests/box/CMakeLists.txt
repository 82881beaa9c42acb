mlsgd_add_tests(box RANKS 2 3 4 8
  SOURCES accuracy.cpp agreement.cpp preconditioner.cpp robustness.cpp team.cpp)
