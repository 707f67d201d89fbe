// A disc of channel and popularity, times storage: a domain that does not fill its box.
SetFactory("OpenCASCADE");
Cylinder(1) = {0.5, 0.5, 0, 0, 0, 1, 0.5};
Mesh.MeshSizeMin = 1 / 6;
Mesh.MeshSizeMax = 1 / 6;
