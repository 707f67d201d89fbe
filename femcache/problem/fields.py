"""Fields: aggregates that vary along some of the axes, and that an agent reads where it is.

With m the density, y a field's axes and q its quantity, there are three kinds:

    density       ρ(y) = ∫ q m d(the other axes)
    conditional   ρ(y) / ρ₁(y), where ρ₁ has q = 1
    nonlocal      ∫ K(y, y′) ρ(y′) dy′

A field is an array on a grid of its own, and linear between the grid's points. Masses are shared
among those points by the same weights, as in the cloud-in-cell method (Hockney and Eastwood,
Computer Simulation Using Particles, 1988), so the order is 2.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from femcache.problem.convolution import Convolution
from femcache.problem.graph import Array, Node
from femcache.problem.population import Ranks

type Corner = tuple[tuple[np.ndarray, ...], Array]
"""For each of some places, the indices of a point of a grid, and that point's weight."""

_EMPTY = 1e-5  # of a mode's greatest density: less is too uncertain to take a mean among
_RARE = 1e-11  # likewise, of that of all modes: what rounding may leave in an empty one
_NOBODY = 1e-200  # of the population: a mean among fewer would underflow, and is 0
_ROUNDING = 1e-13  # of a field's greatest value


def corners(lines: Iterable[np.ndarray], coordinates: Iterable[Array]) -> list[Corner]:
    """The stencil of multilinear interpolation on a grid. A place beyond it counts as on it."""
    found: list[Corner] = [((), 1.0)]
    for line, x in zip(lines, coordinates, strict=True):
        share, low = np.modf(np.interp(x, line, np.arange(len(line))))
        ends = [(low.astype(int), 1 - share), (np.ceil(low + share).astype(int), share)]
        ends = ends if np.any(share) else ends[:1]
        found = [((*at, index), weight * part) for at, weight in found for index, part in ends]
    return found


def dual_borders(line: np.ndarray) -> np.ndarray:
    """The borders between the shares of an axis that its points stand for, and its ends."""
    return np.hstack([line[0], (line[1:] + line[:-1]) / 2, line[-1]])


class FieldGrid:
    """The grid of one field. An array on it has the field's axes last.

    Args:
        lines: The points along each of the field's axes, with both ends even if it is periodic.
        discrete, periodic: The names of any such axes.
        kernel: That of a nonlocal field.

    Attributes:
        volumes: The share of the field's axes that each point stands for.
    """

    def __init__(
        self,
        lines: Mapping[str, np.ndarray],
        discrete: Collection[str],
        periodic: Collection[str],
        kernel: Node | None,
        ranks: Ranks,
    ) -> None:
        self.lines, self._summed = lines, ranks.summed
        self.shape = tuple(map(len, lines.values()))
        self.size, self._axes = math.prod(self.shape), tuple(range(-len(lines), 0))
        self._periodic = [k for k, name in zip(self._axes, lines, strict=True) if name in periodic]
        self._continuous = self._axes[len(lines.keys() & {*discrete}) :]
        borders = {name: dual_borders(x) for name, x in lines.items() if name not in discrete}
        lengths = (np.diff(borders[n]) if n in borders else x * 0 + 1 for n, x in lines.items())
        self.volumes = functools.reduce(np.multiply.outer, lengths)
        self._convolution = kernel and Convolution(kernel, lines, borders, ranks)
        self._stencils: dict[tuple[int, ...], tuple[Any, list[tuple[np.ndarray, Array]]]] = {}

    def stencil(self, *coordinates: Array) -> list[tuple[np.ndarray, Array]]:
        """The `corners` of some places, with flat indices. Schemes ask for the same ones often."""
        if (key := tuple(map(id, coordinates))) not in self._stencils:
            if len(self._stencils) > 8:
                del self._stencils[next(iter(self._stencils))]
            found = corners(self.lines.values(), coordinates)
            flat = [(np.ravel_multi_index(at, self.shape), weight) for at, weight in found]
            self._stencils[key] = coordinates, flat
        return self._stencils[key][1]

    def deposit(self, state: Mapping[str, Array], masses: np.ndarray) -> np.ndarray:
        """The masses of all ranks' agents, shared among the grid's points."""
        found = np.zeros(self.size)
        for at, weight in corners(self.lines.values(), (state[name] for name in self.lines)):
            points = np.broadcast_to(np.ravel_multi_index(at, self.shape), masses.shape)
            found += np.bincount(points.ravel(), (weight * masses).ravel(), self.size)
        return self._summed(found).reshape(self.shape)

    def finished(self, amounts: np.ndarray, masses: np.ndarray | None) -> np.ndarray:
        """The field, from the deposits of its quantity and, if it is conditional, of 1."""
        field = self._density(amounts)
        if self._convolution:
            field = self._convolution(field * self.volumes)
        if masses is not None:
            # Where hardly anybody is, the mean fades into that of all. So it does where a density
            # oscillates.
            whole = masses.sum(self._axes, keepdims=True)
            whole = np.where(whole > _NOBODY, whole, np.inf)
            field, density = field / whole, self._density(masses) / whole
            peaks, dips = (x.max(self._continuous, keepdims=True) for x in (density, -density))
            least = np.maximum(
                np.maximum(_EMPTY * peaks, 10 * dips), _RARE * self._largest(density)
            )
            overall = amounts.sum(self._axes, keepdims=True) / whole
            density = density.clip(0)
            field = (field * density + overall * least**2) / (density**2 + least**2 + _NOBODY)
        # What is nowhere negative is kept above 0, so that its logarithm is finite.
        floor = _ROUNDING * self._largest(field)
        return np.where(self._largest(-field) <= floor, np.maximum(field, floor), field)

    def among_others(self, field: Array, amounts: Array, *coordinates: Array) -> Array:
        """A nonlocal field where some agents are, less what each one's own amount adds to it."""
        assert self._convolution
        here = there = corners(self.lines.values(), coordinates)
        for k in self._periodic:  # a mass at one end is shared with the other
            mirror = np.r_[self.shape[k] - 1, 1 : self.shape[k] - 1, 0]
            across = [((*at[:k], mirror[at[k]], *at[k:][1:]), weight) for at, weight in there]
            there = [(at, weight / 2) for at, weight in there + across]
        own = sum(a * b * self._convolution.between(i, j) for i, a in here for j, b in there)
        found = field - own * amounts
        return np.where(np.abs(found) > _ROUNDING * np.abs(field), found, _ROUNDING * field)

    def _density(self, masses: np.ndarray) -> np.ndarray:
        """The two ends of a periodic axis are one place, and a point without a volume has none."""
        masses, volumes = masses.copy(), self.volumes.copy()
        for array in (masses, volumes):
            for line in (np.moveaxis(array, axis, 0) for axis in self._periodic):
                line[0] = line[-1] = line[0] + line[-1]
        return np.asarray(masses / np.where(volumes > 0, volumes, np.inf))

    def _largest(self, field: np.ndarray) -> np.ndarray:
        return np.asarray(field.max(self._axes, keepdims=True))


class Gridded:
    """A field's values as a formula reads them. Earlier array axes broadcast with the agents."""

    def __init__(self, grid: FieldGrid, values: np.ndarray) -> None:
        self._grid, self._values = grid, values
        self.ndim = values.ndim - len(grid.shape)

    def __getitem__(self, index: Any) -> "Gridded":
        return Gridded(self._grid, self._values[index])

    def __call__(self, *coordinates: Array) -> Array:
        flat, size = self._values.ravel(), self._grid.size
        starts = np.arange(0, flat.size, size).reshape(self._values.shape[: self.ndim])
        (points, weight), *others = self._grid.stencil(*coordinates)
        found = flat.take(starts + points)
        return sum((x * flat.take(starts + at) for at, x in others), weight * found)


def regridded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A field, by time and then by its axes, on a grid of another shape. A mean is spread out."""
    if values.ndim != 1 + len(shape):
        return np.multiply.outer(values.reshape(len(values), -1).mean(axis=1), np.ones(shape))
    for axis, count in enumerate(shape, 1):
        if values.shape[axis] != count:
            values = along(values, np.linspace(0, values.shape[axis] - 1, count), axis)
    return values


def along(values: np.ndarray, places: np.ndarray, axis: int = 0) -> np.ndarray:
    """An array between its entries along one axis, at fractional indices."""
    last, low = np.moveaxis(values, axis, -1), places.astype(int).clip(0, values.shape[axis] - 2)
    found = last[..., low] + (places - low) * (last[..., low + 1] - last[..., low])
    return np.moveaxis(found, -1, axis)
