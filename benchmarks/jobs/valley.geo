// A valley with a winding river on its right. Give size, and the wells x0, y0 to x11, y11.
corners[] = {0, 0, 2250, 0, 2420, 500, 2300, 1050, 2400, 1600, 0, 1600};
For k In {1:6}
  Point(k) = {corners[2 * k - 2], corners[2 * k - 1], 0};
EndFor
Line(1) = {1, 2}; Spline(2) = {2, 3, 4, 5}; Line(3) = {5, 6}; Line(4) = {6, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
For k In {0:11}
  Point(100 + k) = {S2N[Sprintf("x%g", k)], S2N[Sprintf("y%g", k)], 0};
EndFor
Point{100:111} In Surface{1};

Field[1] = Distance;
Field[1].PointsList = {100:111};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = size / 12; Field[2].DistMin = 0;
Field[2].SizeMax = size; Field[2].DistMax = 200;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("left") = {4};
Physical Curve("right") = {2};
Physical Surface("ground") = {1};
