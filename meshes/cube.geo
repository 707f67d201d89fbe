// The unit cube in tetrahedra of even size.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Mesh.MeshSizeMin = 1 / 6;
Mesh.MeshSizeMax = 1 / 6;
