// The unit square in triangles of even size.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Mesh.MeshSizeMin = 1 / 16;
Mesh.MeshSizeMax = 1 / 16;
