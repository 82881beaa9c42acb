// The unit square: gmsh -2 square.geo -clmax SIZE
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Mesh.MeshSizeFromPoints = 0;
