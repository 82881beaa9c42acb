mlsgd_add_tests(meshes LIBRARIES mlsgd_own_compiled mlsgd_readers
                SOURCES mesh.cpp gmsh.cpp diffusion.cpp equation.cpp matern.cpp)
