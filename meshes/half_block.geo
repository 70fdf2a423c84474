// Half of a block around the origin, in mm, in hexahedra. The plane y = 0 is a plane of symmetry.
DefineConstant[ across = 50 ];  // Cells along x and along z.
size = 3.2; half = across * size / 2; deep = Floor(across / 4) + 2;

Point(1) = {-half, 0, -half};
edge[] = Extrude {2 * half, 0, 0} { Point{1}; Layers{across}; };
face[] = Extrude {0, 0, 2 * half} { Curve{edge[1]}; Layers{across}; Recombine; };
block[] = Extrude {0, deep * size, 0} { Surface{face[1]}; Layers{deep}; Recombine; };

Physical Volume("block") = {block[1]};
Physical Surface("mirror") = {face[1]};
