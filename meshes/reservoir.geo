// Sea, cap rock, an arched reservoir and its base, in m, in hexahedra. z is up, from the sea's surface.
// The arch runs along y, and the plane y = 0 is a plane of symmetry.
DefineConstant[ size = 40 ];  // Of a cell.
half = 880; breadth = 400;
tops[] = {0, -400, -800, -1040, -1280};  // The faces of the layers, far from the arch.
rises[] = {0, 0, 80, 80, 0};             // Their rise at x = 0.
knots = 20;

For face In {0:4}
  first = 100 * face + 1;
  For k In {0:knots}
    x = half * (2 * k / knots - 1);
    Point(first + k) = {x, 0, tops[face] + rises[face] * Cos(Pi / 2 * x / half)^2};
  EndFor
  Spline(face + 1) = {first:first + knots};
  Transfinite Curve{face + 1} = Round(2 * half / size) + 1;
  If (face > 0)
    Line(10 + face) = {first - 100, first}; Line(20 + face) = {first - 100 + knots, first + knots};
    Transfinite Curve{10 + face, 20 + face} = Round((tops[face - 1] - tops[face]) / size) + 1;
    Curve Loop(face) = {face, 20 + face, -(face + 1), -(10 + face)};
    Plane Surface(face) = {face};
  EndIf
EndFor
Transfinite Surface{1:4}; Recombine Surface{1:4};

// Extruding a layer gives its far face, its volume and its four sides.
made[] = Extrude {0, breadth, 0} { Surface{1:4}; Layers{Round(breadth / size)}; Recombine; };
Physical Volume("sea") = {made[1]};
Physical Volume("cap") = {made[7]};
Physical Volume("reservoir") = {made[13]};
Physical Volume("base") = {made[19]};
