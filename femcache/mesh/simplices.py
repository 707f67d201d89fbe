"""Triangle and tetrahedron meshes."""


def simplex_mesh(case):
    raise NotImplementedError
