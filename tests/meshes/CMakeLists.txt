mlsgd_add_tests(meshes SOURCES mesh.cpp gmsh.cpp diffusion.cpp matern.cpp)
