"""Explicit motion along any one axis of the lattice, with coefficients that vary everywhere."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from femcache.fem.explicit.scheme import Field
from femcache.fem.lattice import stencils
from femcache.fem.lattice.scheme import LatticeScheme
from femcache.problem.agent import Array

type Advance = Callable[[np.ndarray, list[float], bool], None]
"""Takes values backward through some substeps or, if the last argument is true, masses forward."""


def heun_steps(
    change: Callable[[np.ndarray, bool], np.ndarray],
    field: np.ndarray,
    steps: list[float],
    adjoint: bool,
) -> None:
    """An `Advance` by Heun's steps, given the rate of change."""
    for dt in steps:
        stage = field + dt * change(field, adjoint)
        field += stage + dt * change(stage, adjoint)
        field /= 2


class Line:
    """One axis of the lattice. Masses are turned so that it comes first, as their kernel wants."""

    def __init__(self, scheme: LatticeScheme, name: str) -> None:
        vertices, slab = scheme.axes[name], scheme.slab
        self._shape, self.cfl = scheme.shape, np.diff(vertices).min() / 2
        self._shared = name == list(scheme.axes)[-1]
        if self._shared:
            self._view, self._mesh = (1, *scheme.shape), (scheme.rows, scheme.geometry)
            self._fields: list[Any] = [scheme.field() for _ in range(3)]
        else:
            count, stride = len(vertices), slab.strides[list(scheme.axes).index(name)]
            self._view = (math.prod(scheme.shape) // (count * stride), count, stride)
            rows = np.arange(-2, count + 2).clip(0, count - 1).astype(np.uint64)
            self._mesh = rows, stencils.geometry_of(vertices, range(count))
            self._fields = [_Unshared(count, self._view[0] * stride) for _ in range(3)]
        self._work = tuple(np.zeros((2, 3, self._fields[0].owned.shape[1])))

    def gradients(self, value: Field) -> tuple[np.ndarray, np.ndarray]:
        """The one-sided ones, from above and from below."""
        above, below = found = np.empty((2, *self._shape))
        stencils.gradient_kernels()[0](
            self._seen(value), *found.reshape(2, *self._view), *self._mesh
        )
        return above, below

    def add_carried(self, value: Field, drift: np.ndarray, rate: np.ndarray) -> None:
        """Add the drift times the upwind gradient to a rate."""
        turned = self._seen(value), drift.reshape(self._view), rate.reshape(self._view)
        stencils.gradient_kernels()[1](*turned, *self._mesh, np.empty((2, self._view[2])))

    def neighbours(self, array: Array) -> tuple[np.ndarray, np.ndarray]:
        """An array at the two ends of each edge along the axis, but for the edges at its walls."""
        (field, *_), (rows, geometry) = self._fields, self._mesh
        self._load(array, field)
        inner = geometry[stencils.PER_INNER_DUAL]
        edges = np.flatnonzero(inner[2:-2] * inner[3:-1])
        return field.ghosted[rows[edges + 2]], field.ghosted[rows[edges + 3]]

    def _seen(self, field: Field) -> np.ndarray:
        return field.ghosted[None] if self._shared else field.owned.reshape(self._view)

    def transport(self, drift: Array) -> tuple[float, Advance]:
        """The rate that bounds a substep, and the `Advance` for masses."""
        source, stage, speed = self._fields
        self._load(drift, speed)

        def advance(field: np.ndarray, steps: list[float], adjoint: bool) -> None:
            kernel = stencils.mass_kernel()
            self._load(field, source)
            for dt in steps:
                for start, end, keep in ((source, stage, 0.0), (stage, source, 0.5)):
                    kernel(
                        start.ghosted, end.owned, speed.ghosted, *self._work, *self._mesh, dt, keep
                    )
                    end.update_ghosts()
            field[:] = self._unload(source.owned)

        return np.abs(speed.owned).max() / self.cfl, advance

    def diffusion(self, diffusion: Array) -> tuple[float, Advance]:
        """As `transport`, for values too, under noise with this σ²/2."""
        (source, own, _), (rows, geometry) = self._fields, self._mesh
        self._load(diffusion, own)
        per_edge, per_dual = (
            geometry[stencils.PER_EDGE, :, None],
            geometry[stencils.PER_DUAL, 2:-2, None],
        )

        def change(field: np.ndarray, adjoint: bool) -> np.ndarray:
            source.owned[:] = own.owned * per_dual * field if adjoint else field
            source.update_ghosts()
            second = np.diff(np.diff(source.ghosted[rows[1:-1]], axis=0) * per_edge[1:-2], axis=0)
            return np.asarray(second if adjoint else own.owned * per_dual * second)

        def advance(field: np.ndarray, steps: list[float], adjoint: bool) -> None:
            self._load(field, source)
            heun_steps(change, turned := source.owned.copy(), steps, adjoint)
            field[:] = self._unload(turned)

        return (own.owned * per_dual * (per_edge[1:-3] + per_edge[2:-2])).max() * 1.01, advance

    def _load(self, array: Array, field: Any) -> None:
        turned = np.broadcast_to(array, self._shape).reshape(self._view).transpose(1, 0, 2)
        np.copyto(field.owned.reshape(turned.shape), turned)
        field.update_ghosts()

    def _unload(self, array: np.ndarray) -> np.ndarray:
        outer, count, stride = self._view
        turned = array.reshape(count, outer, stride).transpose(1, 0, 2)
        return np.array(turned, order="C").reshape(self._shape)


class _Unshared:
    """A `Field` that has no ghosts."""

    def __init__(self, layers: int, plane: int) -> None:
        self.owned = self.ghosted = np.zeros((layers, plane))

    def update_ghosts(self) -> None:
        """No other rank has any of it."""
