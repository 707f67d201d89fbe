"""The motion that no control affects, on a box: one operator for each axis."""

import math
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from femcache.fem import compat
from femcache.fem.explicit.scheme import Generator
from femcache.fem.forms import generator_form, input_numbers
from femcache.fem.lattice import stencils
from femcache.mesh.grid import dual_lengths
from femcache.problem.definition import Axis

_DENSE_VERTICES = 100  # along a longer axis, a dense product is slower than tridiagonal solves
_USUAL_CELLS = 32  # across which an axis's drift is weighed against its noise
_STIFFEST = 16  # rate times horizon: a narrow density against substeps, which grow in proportion


def drift_dominates(axis: Axis, horizon: float) -> bool:
    """Whether the lattice moves an axis's own drift by limited transport.

    The cells do not decide it, so that every mesh of a problem converges by the same rule.
    """
    if not 0 < axis.rates()[0] * horizon <= _STIFFEST * (1 + 1e-9):
        return False
    drift, volatility = axis.motion(axis.initial.mean + axis.initial.std * np.array([-1, 0, 1]))
    return bool(np.abs(drift).max() * axis.span / _USUAL_CELLS > volatility[1] ** 2)


def axis_generators(
    comm: MPI.Intracomm,
    axes: list[np.ndarray],
    owned: range,
    motions: list[tuple[np.ndarray, np.ndarray]],
) -> list[Generator]:
    """The `owned` rows of each axis's operator, given the drift and the volatility along it.

    With vertex quadrature, the form on a box is the sum of the forms on its axes, and links no
    vertices across a cell. So each is assembled on an interval, and no box is built.
    """
    strides = [math.prod(map(len, axes[:k])) for k in range(len(axes))]
    generators = []
    for motion, vertices, stride in zip(motions, axes, strides, strict=True):
        if not np.any(motion):
            continue
        rates, crosses_ranks = axis_rates(vertices, *motion), vertices is axes[-1]
        down, up = rates[:, np.array(owned) // stride % len(vertices)]
        matrix = chain_matrix(comm, owned, stride, len(vertices), down, up)
        line = None
        if not crosses_ranks and len(vertices) <= _DENSE_VERTICES:
            sides = np.diag(rates[0, 1:], -1) + np.diag(rates[1, :-1], 1)
            line = sides - np.diag(rates.sum(axis=0)), stride
        generators.append(Generator(matrix, True, crosses_ranks * len(vertices), line))
    return generators


def chain_matrix(
    comm: MPI.Intracomm, owned: range, stride: int, count: int, down: np.ndarray, up: np.ndarray
) -> Any:
    """The generator of jumps at some rates, along an axis of `count` vertices `stride` apart."""
    rows = np.arange(owned.start, owned.stop, dtype=PETSc.IntType)
    position = rows // stride % count
    present = np.stack([position > 0, position >= 0, position < count - 1], axis=1)
    csr = (
        np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(rows.dtype),
        np.stack([rows - stride, rows, rows + stride], axis=1)[present],
        np.stack([down, -down - up, up], axis=1)[present],
    )
    return PETSc.Mat().createAIJ([(len(rows), None)] * 2, csr=csr, comm=comm)


def axis_rates(vertices: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    """The rates at which each vertex of an axis is left, downward and upward."""
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    cells = np.arange(len(vertices) - 1)[:, None] + np.array([0, 1])
    line = compat.create_mesh(MPI.COMM_SELF, cells, element, vertices[:, None])
    space = fem.functionspace(line, ("Lagrange", 1))
    order = input_numbers(space).argsort()
    rates = np.zeros((2, len(vertices)))
    for units, sizes in zip(np.eye(2)[..., None], (drift, volatility**2 / 2), strict=True):
        matrix = fem.assemble_matrix(generator_form(space, *units)).to_scipy()[order][:, order]
        rates += sizes * np.stack(
            [np.append(0, matrix.diagonal(-1)), np.append(matrix.diagonal(1), 0)]
        )
    return _monotone(rates / dual_lengths(vertices), vertices)


def _monotone(rates: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Add the least diffusion that leaves no rate negative. The drift is unchanged."""
    edges = np.diff(vertices, prepend=-np.inf, append=np.inf)
    per_edge = 1 / np.stack([edges[:-1], edges[1:]])
    lacking = np.divide(-rates, per_edge, out=np.zeros_like(rates), where=rates < 0).max(axis=0)
    return np.maximum(rates + lacking * per_edge, 0.0)


class Transport:
    """Limited transport of second order along an axis of a layer, whose drift outweighs its noise.

    A linear rule that keeps masses non-negative must upwind such an axis, which spreads the
    population as noise would. So its drift moves as the controlled one does.

    Args:
        drift: At each of the axis's `vertices`.
        stride: The distance in a field from one of them to the next.
        size: The number of values in a field.
    """

    def __init__(self, vertices: np.ndarray, drift: np.ndarray, stride: int, size: int) -> None:
        count = len(vertices)
        self._shape = (size // (count * stride), count, stride)
        # A wall stops the drift into it.
        drift = np.concatenate([drift[:1].clip(min=0), drift[1:-1], drift[-1:].clip(max=0)])
        self._rate = np.abs(drift).max() / (np.diff(vertices).min() / 2)
        self._drift = np.repeat(drift[:, None], size // count, axis=1)
        self._field, self._stage = np.zeros((2, *self._drift.shape))
        self._work = tuple(np.zeros((2, 3, size // count)))
        rows = np.arange(-2, count + 2).clip(0, count - 1).astype(np.uint64)
        self._mesh = (rows, stencils.geometry_of(vertices, range(count)))

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        """Advance values backward in time or, if `adjoint`, masses forward, in place."""
        kernel = stencils.mass_kernel() if adjoint else stencils.carry_kernel()
        # The kernels move along the first axis.
        turned = field.reshape(self._shape).transpose(1, 0, 2)
        own = self._field.reshape(turned.shape)
        np.copyto(own, turned)
        substeps = math.ceil(self._rate * dt * (1 - 1e-9))
        for _ in range(substeps):
            terms = (self._drift, *self._work, *self._mesh, dt / substeps)
            kernel(self._field, self._stage, *terms, 0.0)
            kernel(self._stage, self._field, *terms, 0.5)
        np.copyto(turned, own)
