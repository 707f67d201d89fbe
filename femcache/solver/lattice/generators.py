"""The motion that no control affects, along one axis of a box: its rates, or its transport."""

import functools
import math

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from femcache.mesh.grid import dual_lengths
from femcache.problem.agent import Array
from femcache.problem.definition import Axis
from femcache.solver import compat
from femcache.solver.forms import generator_form, input_numbers
from femcache.solver.lattice import stencils
from femcache.solver.lattice.block import Ghosted, Span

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


class Transport:
    """Limited transport of second order along one axis, by Heun's steps.

    The kernels move along the first index, so a field is turned for them, and turned back.

    Args:
        shape: The shape of the fields.
    """

    def __init__(self, span: Span, shape: tuple[int, ...]) -> None:
        self._span, self._shape, (outer, count, stride) = span, shape, span.view
        self._drift, self._field, self._stage = (
            Ghosted(span, (count, outer * stride)) for _ in range(3)
        )
        self._work = tuple(np.zeros((2, 3, outer * stride)))

    def steer(self, drift: Array) -> float:
        """Take the drift at each vertex, and give the rate that bounds a step on this rank."""
        self._load(drift, self._drift)
        return float(np.abs(self._drift.owned).max() / (np.diff(self._span.vertices).min() / 2))

    def advance(self, field: np.ndarray, steps: list[float], adjoint: bool) -> None:
        """Advance values backward in time or, if `adjoint`, masses forward, in place."""
        kernel = stencils.mass_kernel() if adjoint else stencils.carry_kernel()
        source, stage, (outer, count, stride) = self._field, self._stage, self._span.view
        terms = (self._drift.ghosted, *self._work, *self._span.mesh)
        self._load(field, source)
        for dt in steps:
            for start, end, keep in ((source, stage, 0.0), (stage, source, 0.5)):
                kernel(start.ghosted, end.owned, *terms, dt, keep)
                end.update_ghosts()
        turned = source.owned.reshape(count, outer, stride).transpose(1, 0, 2)
        np.copyto(field.reshape(turned.shape), turned)

    def _load(self, array: Array, field: Ghosted) -> None:
        turned = np.broadcast_to(array, self._shape).reshape(self._span.view).transpose(1, 0, 2)
        np.copyto(field.owned.reshape(turned.shape), turned)
        field.update_ghosts()


class OwnDrift(Transport):
    """The transport along an axis whose own drift outweighs its noise.

    A linear rule that keeps masses non-negative must upwind such an axis, which spreads the
    population as noise would. So its drift moves as the controlled one does.

    Args:
        drift: At each vertex of the whole axis.
    """

    def __init__(self, span: Span, drift: np.ndarray) -> None:
        super().__init__(span, span.view)
        # A wall stops the drift into it.
        drift = np.concatenate([drift[:1].clip(min=0), drift[1:-1], drift[-1:].clip(max=0)])
        self._rate = span.comm.allreduce(self.steer(drift[span.owned, None]), MPI.MAX)

    def __call__(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        substeps = math.ceil(self._rate * dt * (1 - 1e-9))
        self.advance(field.reshape(self._shape), [dt / max(substeps, 1)] * substeps, adjoint)
