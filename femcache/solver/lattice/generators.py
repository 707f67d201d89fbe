"""The motion that no control affects, along one axis of a box: the rates of its jumps."""

import functools

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from femcache.mesh.grid import dual_lengths
from femcache.problem.definition import Axis
from femcache.solver import compat
from femcache.solver.forms import generator_form, input_numbers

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


def axis_rates(vertices: np.ndarray, drift: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    """The rates at which each vertex of an axis is left, downward and upward.

    With vertex quadrature, the form on a box is the sum of the forms on its axes, and links no
    vertices across a cell. So each is assembled on an interval, and no box is built.
    """
    by_drift, by_diffusion = _unit_entries(np.asarray(vertices, float).tobytes())
    rates = drift * by_drift + volatility**2 / 2 * by_diffusion
    return _monotone(rates / dual_lengths(vertices), vertices)


@functools.lru_cache(64)  # the meshes that a solve compares have most of their axes in common
def _unit_entries(packed: bytes) -> np.ndarray:
    """The form's entries beside the diagonal, for a unit of drift and for one of diffusion."""
    vertices = np.frombuffer(packed).copy()
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    cells = np.arange(len(vertices) - 1)[:, None] + np.array([0, 1])
    line = compat.create_mesh(MPI.COMM_SELF, cells, element, vertices[:, None])
    space = fem.functionspace(line, ("Lagrange", 1))
    order, entries = input_numbers(space).argsort(), np.zeros((2, 2, len(vertices)))
    for units, (down, up) in zip(np.eye(2)[..., None], entries, strict=True):
        matrix = fem.assemble_matrix(generator_form(space, *units)).to_scipy()[order][:, order]
        down[1:], up[:-1] = matrix.diagonal(-1), matrix.diagonal(1)
    return entries


def _monotone(rates: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Add the least diffusion that leaves no rate negative. The drift is unchanged."""
    edges = np.diff(vertices, prepend=-np.inf, append=np.inf)
    per_edge = 1 / np.stack([edges[:-1], edges[1:]])
    lacking = np.divide(-rates, per_edge, out=np.zeros_like(rates), where=rates < 0).max(axis=0)
    return np.maximum(rates + lacking * per_edge, 0.0)
