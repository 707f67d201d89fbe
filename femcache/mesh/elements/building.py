"""The elements of a case."""

import numpy as np

from femcache.case import Case
from femcache.mesh.elements.mesh import ElementMesh
from femcache.mesh.simplices import simplex_mesh
from femcache.mesh.spacing import axis_nodes


def element_mesh(case: Case, indicators: dict[str, np.ndarray]) -> ElementMesh:
    """The case's mesh, with elements of its degree.

    Args:
        indicators: For each adaptively graded axis, where vertices are wanted.
    """
    if not case.mesh.unstructured:
        meshed = case.states.meshed.items()
        axes = [axis_nodes(axis, indicators.get(name)) for name, axis in meshed]
        return ElementMesh.from_axes(axes, case.solver.degree)
    mesh = simplex_mesh(case)
    cells = mesh.cells if case.mesh.simplices or mesh.boxes is None else mesh.boxes
    return ElementMesh.from_cells(mesh.points, cells, case.solver.degree)
