// A 45° wedge of a ball around a source, in mm. Cells are small only where the slow wave is recorded.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 36, -Pi / 2, Pi / 2, Pi / 4};
Physical Volume("rock") = {1};
Physical Surface("outside") = {1};

Field[1] = MathEval;
Field[1].F = "Min(5, 1.1 + 0.3 * Max(0, Sqrt(x^2 + y^2 + (z - 1.5)^2) - 7))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
