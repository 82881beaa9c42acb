mlsgd_add_tests(meshes LIBRARIES mlsgd_own_compiled
                SOURCES mesh.cpp gmsh.cpp diffusion.cpp matern.cpp)
