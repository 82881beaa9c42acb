mlsgd_add_tests(optimizer RANKS 2 3 4 8 SOURCES checkpoints.cpp estimator.cpp methods.cpp ranks.cpp risk.cpp)
