// A ball around a source, in mm. Cells are small only where the slow wave reaches the receivers.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 36};
Physical Volume("rock") = {1};

Field[1] = MathEval;
Field[1].F = "Min(5.5, 1.3 + 0.35 * Max(0, Sqrt((x - 2)^2 + y^2 + (z - 1.5)^2) - 8))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
