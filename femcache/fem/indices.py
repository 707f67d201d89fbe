"""Refusing a mesh whose numbers would overflow the integers of PETSc or DOLFINx."""

import numpy as np
from petsc4py import PETSc

from femcache.case import Case
from femcache.mesh.elements import Lagrange
from femcache.support.errors import InputError

_MOST_NODES = int(np.iinfo(PETSc.IntType).max)
_MOST_ON_A_RANK = int(np.iinfo(np.int32).max)  # DOLFINx's local numbers have 32 bits in any build
_IMBALANCE = 1.25  # a rank's share over the mean, with its ghosts


def require_indices(case: Case, nodes: int, entries: float, ranks: int) -> None:
    """Check the numbers of the nodes, and the offsets into each rank's part of the longest table.

    Args:
        entries: The length of the scheme's longest table or matrix, over all ranks.
    """
    if nodes > _MOST_NODES:
        raise InputError(
            f"{case.source}: the mesh has {nodes:,} unknowns, and this PETSc's 32-bit indices end "
            f"at {_MOST_NODES:,}. Lower the cells, or use a PETSc built with 64-bit indices."
        )
    needed = int(-(-_IMBALANCE * entries // _MOST_ON_A_RANK))
    if needed > ranks:
        raise InputError(
            f"{case.source}: a rank's matrices would have about {entries / ranks:.2g} entries, too "
            f"many for 32-bit indices. Use at least {needed:,} ranks, or lower the cells."
        )


def element_entries(cells: int, element: Lagrange) -> int:
    """A bound for Galerkin's matrices, whose penalty joins the cells on both sides of a facet.

    It also covers the tables of values at quadrature points, which are shorter.
    """
    facets = element.dimension + 1 if element.simplex else 2 * element.dimension
    return cells * len(element.nodes) ** 2 * (1 + facets)
