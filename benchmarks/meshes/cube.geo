// The unit cube: gmsh -3 cube.geo -clmax SIZE
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Mesh.MeshSizeFromPoints = 0;
