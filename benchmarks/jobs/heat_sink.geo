// A base with four fins and three bolt holes. Give size.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.16, 0.09, 0.012};
For k In {1:4}
  Box(10 + k) = {0.04 * k - 0.0235, 0, 0.012, 0.007, 0.09, 0.035};
EndFor
For k In {1:3}
  Cylinder(20 + k) = {0.04 * k, 0.045, 0, 0, 0, 0.012, 0.006};
EndFor
drilled[] = BooleanDifference{Volume{1}; Delete;}{Volume{21:23}; Delete;};
whole[] = BooleanUnion{Volume{drilled[]}; Delete;}{Volume{11:14}; Delete;};
Physical Volume("metal") = {whole[]};
Mesh.MeshSizeMax = size;
