// A made-up valley between a hillside and a river, with a building pit. In metres.
// gmsh -2 dewatering.geo
far = 160;
near = 40;
Point(1) = {0, 0, 0, far};
Point(2) = {1150, 0, 0, far};
Point(3) = {1300, 300, 0, far};
Point(4) = {1180, 620, 0, far};
Point(5) = {1350, 1000, 0, far};
Point(6) = {0, 1000, 0, far};
Line(1) = {1, 2};
Spline(2) = {2:5};
Line(3) = {5, 6};
Line(4) = {6, 1};
Curve Loop(1) = {1:4};

Point(11) = {600, 420, 0, near};
Point(12) = {840, 420, 0, near};
Point(13) = {840, 580, 0, near};
Point(14) = {600, 580, 0, near};
For i In {0:3}
  Line(11 + i) = {11 + i, 11 + (i + 1) % 4};
EndFor
Curve Loop(2) = {11:14};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Curve("river") = {2};
Physical Curve("hillside") = {4};
Physical Surface("valley") = {1};
Physical Surface("pit") = {2};
