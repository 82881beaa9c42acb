find_library(METIS_LIBRARY metis)
mlsgd_add_tests(meshes RANKS 2 3 LIBRARIES mlsgd_own_compiled mlsgd_readers ${METIS_LIBRARY}
                SOURCES mesh.cpp gmsh.cpp diffusion.cpp equation.cpp matern.cpp one_sample.cpp)
