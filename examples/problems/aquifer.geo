// The L-shaped aquifer: gmsh -2 aquifer.geo
size = 0.125;
Point(1) = {-1, -1, 0, size};
Point(2) = {0, -1, 0, size};
Point(3) = {0, 0, 0, size / 2};  // The re-entrant corner.
Point(4) = {1, 0, 0, size};
Point(5) = {1, 1, 0, size};
Point(6) = {-1, 1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};

// The controlled and the tracked square are meshed along their outlines.
low[] = {-0.75, 0.25};
For k In {0:1}
  p = 10 * (k + 1);
  Point(p) = {low[k], low[k], 0, size};
  Point(p + 1) = {low[k] + 0.5, low[k], 0, size};
  Point(p + 2) = {low[k] + 0.5, low[k] + 0.5, 0, size};
  Point(p + 3) = {low[k], low[k] + 0.5, 0, size};
  For i In {0:3}
    Line(p + i) = {p + i, p + (i + 1) % 4};
  EndFor
  Curve Loop(k + 2) = {p:p + 3};
  Plane Surface(k + 2) = {k + 2};
EndFor
Plane Surface(1) = {1, 2, 3};

Physical Curve("left") = {6};
Physical Curve("right") = {4};
Physical Surface("aquifer") = {1:3};
