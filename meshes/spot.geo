// The unit square, finest round the path that the population of udcn-2d takes.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Field[1] = MathEval;
Field[1].F = "0.02 + 0.5 * ((x - 0.35)^2 + (y - 0.36)^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
