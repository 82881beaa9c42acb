mlsgd_add_tests(optimizer RANKS 2 3 4 8 LIBRARIES mlsgd_own_compiled
                SOURCES checkpoints.cpp curvature.cpp decisions.cpp estimator.cpp methods.cpp
                        model_problem.cpp own_estimators.cpp programmes.cpp ranks.cpp
                        repairs.cpp risk.cpp verdict.cpp)

mlsgd_add_misuse_test(optimizer)

# What it saves in compiling outweighs the slower run.
target_compile_options(test_optimizer PRIVATE -O1)
