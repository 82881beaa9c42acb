set(sources controls.cpp fft.cpp joined.cpp matern.cpp site.cpp)
find_path(MLSGD_BOOST_INCLUDE boost/random/sobol.hpp)
if(MLSGD_BOOST_INCLUDE)
  list(APPEND sources sobol.cpp)
endif()
mlsgd_add_tests(fields RANKS 3 5 LIBRARIES mlsgd_own_compiled SOURCES ${sources})
if(MLSGD_BOOST_INCLUDE)
  target_include_directories(test_fields SYSTEM PRIVATE ${MLSGD_BOOST_INCLUDE})
endif()

# What it saves in compiling outweighs the slower run.
target_compile_options(test_fields PRIVATE -O1)
