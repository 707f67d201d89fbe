"""The generator on a generated mesh, as one tridiagonal operator for each axis."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from femcache.case.states import Axis
from femcache.fem.explicit.diffusion import Generator
from femcache.fem.explicit.operators import generator_form, input_numbers
from femcache.fem.lattice.slabs import Slab


def axis_generators(slab: Slab, axes: list[Axis], weights: np.ndarray) -> list[Generator]:
    """Assemble the form once and split it by axis. `weights` are the owned lumped masses."""
    starts, columns, entries = _assemble(slab, axes)
    first = slab.layers.start * slab.plane
    rows = np.arange(first, first + weights.size, dtype=columns.dtype)
    local = np.repeat(rows - first, np.diff(starts))
    offsets = columns - first - local

    generators = []
    for axis, nodes, stride in zip(axes, slab.axes, slab.strides, strict=True):
        if axis.volatility == 0 and getattr(axis, "reversion", 0) == 0:
            continue
        rates = np.zeros((2, weights.size))
        for side, offset in enumerate((-stride, stride)):
            found = offsets == offset
            rates[side, local[found]] = entries[found]
        position = rows // stride % len(nodes)
        down, up = _monotone(rates / weights.ravel(), nodes, position)
        present = np.stack([position > 0, position >= 0, position < len(nodes) - 1], axis=1)
        csr = (
            np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(rows.dtype),
            np.stack([rows - stride, rows, rows + stride], axis=1)[present],
            np.stack([down, -down - up, up], axis=1)[present],
        )
        matrix = PETSc.Mat().createAIJ([(weights.size, None)] * 2, csr=csr, comm=slab.comm)
        crosses_ranks = axis is axes[-1]
        generators.append(Generator(matrix, chains=True, overlap=crosses_ranks * len(nodes)))
    return generators


def _assemble(slab: Slab, axes: list[Axis]) -> Any:
    """This rank's rows of the form, in the slabs' numbering, as CSR arrays."""
    mesh = slab.create_mesh()
    space = fem.functionspace(mesh, ("Lagrange", 1))
    numbering = PETSc.LGMap().create(input_numbers(space), comm=slab.comm)

    size = (len(slab.layers) * slab.plane, None)
    matrix = PETSc.Mat().createAIJ([size, size], nnz=(2 * len(axes) + 1, 2), comm=slab.comm)
    matrix.setLGMap(numbering, numbering)
    # With vertex quadrature, nodes that share no edge do not interact.
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    petsc.assemble_matrix(matrix, generator_form(space, axes))
    matrix.assemble()
    csr = matrix.getValuesCSR()
    matrix.destroy()
    numbering.destroy()
    return csr


def _monotone(rates: np.ndarray, nodes: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Add to each node the least diffusion that leaves no rate negative. Its drift is unchanged."""
    edges = np.diff(nodes, prepend=-np.inf, append=np.inf)
    per_edge = 1 / np.stack([edges[position], edges[position + 1]])
    lacking = np.divide(-rates, per_edge, out=np.zeros_like(rates), where=rates < 0).max(axis=0)
    return np.maximum(rates + lacking * per_edge, 0.0)
