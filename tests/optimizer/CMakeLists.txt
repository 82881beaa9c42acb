mlsgd_add_tests(optimizer RANKS 2 3 4 8 LIBRARIES mlsgd_own_compiled
                SOURCES checkpoints.cpp curvature.cpp decisions.cpp estimator.cpp methods.cpp
                        model_problem.cpp own_estimators.cpp programmes.cpp ranks.cpp
                        repairs.cpp risk.cpp verdict.cpp)

add_test(NAME misuse COMMAND ${CMAKE_COMMAND} -DCOMPILER=${CMAKE_CXX_COMPILER}
  "-DFLAGS=${CMAKE_CXX_FLAGS}"
  "-DINCLUDES=$<TARGET_PROPERTY:test_optimizer,INCLUDE_DIRECTORIES>"
  -P ${CMAKE_CURRENT_SOURCE_DIR}/misuse.cmake)
