mlsgd_add_tests(meshes RANKS 2 3 LIBRARIES mlsgd_own_compiled mlsgd::readers
                SOURCES mesh.cpp gmsh.cpp diffusion.cpp equation.cpp levels.cpp matern.cpp
                        one_sample.cpp)

find_library(METIS_LIBRARY metis)
if(METIS_LIBRARY)
  target_link_libraries(test_meshes PRIVATE ${METIS_LIBRARY})
  target_compile_definitions(test_meshes PRIVATE MLSGD_TEST_METIS)
else()
  message(STATUS "METIS was not found, so its partitioner is not tested")
endif()

# What it saves in compiling outweighs the slower run.
target_compile_options(test_meshes PRIVATE -O1)
