"""The generator on a generated mesh, as one tridiagonal operator for each axis."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from femcache.fem import compat
from femcache.fem.explicit.linear.dense import MOST_NODES
from femcache.fem.explicit.linear.diffusion import Generator
from femcache.fem.explicit.linear.operators import generator_form, input_numbers
from femcache.fem.lattice.slabs import Slab
from femcache.mesh.spacing import dual_lengths


def axis_generators(slab: Slab, motions: list[tuple[np.ndarray, np.ndarray]]) -> list[Generator]:
    """This rank's rows of each axis's operator, given the drift and the volatility at its nodes.

    With vertex quadrature, the form on a box is the sum of the forms on its axes, and links no
    nodes across a cell. So each is assembled on an interval, and no mesh of the box is built.
    """
    size, first = len(slab.layers) * slab.plane, slab.layers.start * slab.plane
    rows = np.arange(first, first + size, dtype=PETSc.IntType)
    generators = []
    for motion, nodes, stride in zip(motions, slab.axes, slab.strides, strict=True):
        if not np.any(motion):
            continue
        position = rows // stride % len(nodes)
        rates = axis_rates(nodes, *motion)
        down, up = rates[:, position]
        present = np.stack([position > 0, position >= 0, position < len(nodes) - 1], axis=1)
        csr = (
            np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(rows.dtype),
            np.stack([rows - stride, rows, rows + stride], axis=1)[present],
            np.stack([down, -down - up, up], axis=1)[present],
        )
        matrix = PETSc.Mat().createAIJ([(size, None)] * 2, csr=csr, comm=slab.comm)
        crosses_ranks = nodes is slab.axes[-1]
        line = None
        if not crosses_ranks and len(nodes) <= MOST_NODES:
            sides = np.diag(rates[0, 1:], -1) + np.diag(rates[1, :-1], 1)
            line = sides - np.diag(rates.sum(axis=0)), stride
        generators.append(Generator(matrix, True, crosses_ranks * len(nodes), line))
    return generators


def axis_rates(nodes: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    """The rates at which each node of an axis is left, downward and upward."""
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    cells = np.arange(len(nodes) - 1)[:, None] + np.array([0, 1])
    line = compat.create_mesh(MPI.COMM_SELF, cells, element, nodes[:, None])
    space = fem.functionspace(line, ("Lagrange", 1))
    order = input_numbers(space).argsort()
    rates = np.zeros((2, len(nodes)))
    for units, sizes in zip(np.eye(2)[..., None], (drift, volatility**2 / 2), strict=True):
        matrix = fem.assemble_matrix(generator_form(space, *units)).to_scipy()[order][:, order]
        rates += sizes * np.stack(
            [np.append(0, matrix.diagonal(-1)), np.append(matrix.diagonal(1), 0)]
        )
    return _monotone(rates / dual_lengths(nodes), nodes)


def _monotone(rates: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Add to each node the least diffusion that leaves no rate negative. Its drift is unchanged."""
    edges = np.diff(nodes, prepend=-np.inf, append=np.inf)
    per_edge = 1 / np.stack([edges[:-1], edges[1:]])
    lacking = np.divide(-rates, per_edge, out=np.zeros_like(rates), where=rates < 0).max(axis=0)
    return np.maximum(rates + lacking * per_edge, 0.0)
