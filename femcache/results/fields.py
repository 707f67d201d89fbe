"""The arrays of one solved content, read at any time and state."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.states import AXES
from femcache.errors import InputError, suggest
from femcache.results.format import ARRAYS, MANIFEST, OPTIONAL_ARRAYS, Stored, damaged
from femcache.results.grid import Grid, ProductGrid, bracket

if TYPE_CHECKING:
    from femcache.mesh.elements.mesh import ElementMesh


class StoredFields(Stored):
    """The interpolation and the integrals behind `Solution`, which describes the attributes."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        self.axes = tuple(self.case.states.meshed)
        try:
            self.times = np.array(manifest["times"], dtype=float)
            self.cell_type: str = manifest["cell_type"]
            self._lattice = [np.array(points) for points in manifest["axes"].values()]
        except KeyError:
            raise damaged(path / MANIFEST) from None
        self._arrays = {name: _mapped(path / f"{name}.npy") for name in ARRAYS}
        present = (name for name in OPTIONAL_ARRAYS if f"{name}.npy" in manifest["files"])
        self._extras = {name: _mapped(path / f"{name}.npy") for name in present}
        self.points, self.cells = self._arrays["points"][:, : len(self.axes)], self._arrays["cells"]

    def _field(self, name: str, time: ArrayLike | None) -> np.ndarray:
        return self._at(time, self._arrays[name])

    def _cumulative(self, axis: str, time: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        return self._grid.cumulative(self._field("density", time), self._column(axis))

    def _column(self, axis: str) -> int:
        if axis not in self.axes:
            raise InputError(
                f"{axis!r} is not an axis of this mesh. Choose from: {', '.join(self.axes)}."
            )
        return self.axes.index(axis)

    def _along(self, axis: str, places: ArrayLike, clamp: bool = False) -> np.ndarray:
        return inside(axis, places, *self.case.states.ranges[axis], clamp)

    @functools.cached_property
    def _grid(self) -> Grid:
        if self._lattice:
            return ProductGrid(self._lattice, self.case.solver.degree)
        from femcache.results.elements import ElementGrid

        return ElementGrid(self._elements)

    @functools.cached_property
    def _elements(self) -> "ElementMesh":
        from femcache.mesh.elements.lagrange import Lagrange
        from femcache.mesh.elements.mesh import ElementMesh

        simplex = self.cell_type not in ("quad", "hexahedron")
        element = Lagrange(simplex, len(self.axes), self.case.solver.degree)
        if (elements := self._extras.get("elements")) is None:
            elements = self.cells if simplex else self.cells[:, element.pieces[0].argsort()]
        return ElementMesh(self.points, elements, element)

    def _at(self, time: ArrayLike | None, stored: np.ndarray) -> np.ndarray:
        """Rows that were stored at `times`: all of them, or interpolated at `time`."""
        if time is None:
            return stored
        stencil = bracket(self.times, self._when(time, self.times[0], self.times[-1]))
        return np.asarray(sum(stored[index] * share[..., None] for index, share in stencil))

    def _when(self, time: ArrayLike, first: float, last: float, clamp: bool = False) -> np.ndarray:
        """Times to read at. A stationary result is the same at all."""
        return inside("time", time, first, last, clamp or self.case.time.stationary)

    def _moments(self, axis: str, time: ArrayLike | None) -> tuple[Any, Any]:
        """The mean and the variance along an axis."""
        # Measuring from the wall makes a frozen axis give exactly 0.
        wall = self._coordinate(axis).min()
        if "moments" not in self._extras:
            density, offset = self._field("density", time), self._coordinate(axis) - wall
            first, second = (density @ (self._grid.weights * offset**k) for k in (1, 2))
        else:  # those of the solve, which limiting the stored density has not touched
            stored = np.zeros((len(self.times), 2))
            if axis in self.axes:
                mean, variance = self._extras["moments"][:, self.axes.index(axis)].T
                stored = np.stack([mean - wall, variance + (mean - wall) ** 2], axis=1)
            first, second = np.moveaxis(self._at(time, stored), -1, 0)
        return wall + first, second - first**2

    def _coordinate(self, axis: str) -> np.ndarray:
        if axis not in AXES:
            raise InputError(f"there is no axis {axis!r}. {suggest(axis, AXES)}")
        frozen = self.case.states.frozen
        return np.array([frozen[axis]]) if axis in frozen else self.points[:, self.axes.index(axis)]

    def _interpolate(
        self, name: str, time: ArrayLike, state: dict[str, ArrayLike], clamp: bool
    ) -> Any:
        for axis in state:
            if (
                axis not in self.axes
                and np.any(state[axis] != self._coordinate(axis))
                and not clamp
            ):
                raise InputError(
                    f"{axis} is frozen at {self._coordinate(axis)[0]} here. Leave it out."
                )
        if missing := [axis for axis in self.axes if axis not in state]:
            raise InputError(
                f"this result also varies with {' and '.join(missing)}. Give {missing[0]}=…."
            )
        when = self._when(time, self.times[0], self.times[-1], clamp)
        where = [self._along(axis, state[axis], clamp) for axis in self.axes]
        shape = np.broadcast_shapes(when.shape, *map(np.shape, state.values()))
        stencil = self._grid.locate([np.broadcast_to(x, shape).ravel() for x in where], clamp)
        when = np.broadcast_to(when, shape).ravel() if when.ndim else when

        stored, result = self._arrays[name], np.zeros(shape).ravel()
        for index, share in bracket(self.times, when):
            result += share * sum(weight * stored[index, node] for node, weight in stencil)
        return result.reshape(shape)[()]


def _mapped(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError):
        raise damaged(path) from None


def inside(
    name: str, values: ArrayLike, low: float, high: float, clamp: bool = False
) -> np.ndarray:
    """Values within [low, high]. Those outside by more than rounding are an error, or clamped."""
    array = np.asarray(values, dtype=float)
    if np.isnan(array).any():
        raise InputError(f"{name} is NaN. Give numbers in [{low:g}, {high:g}].")
    clamped = np.clip(array, low, high)
    outside = np.abs(clamped - array) > 1e-9 * max(abs(low), abs(high))
    if outside.any() and not clamp:
        raise InputError(
            f"{name} = {array[outside].flat[0]:g} lies outside [{low:g}, {high:g}]. "
            "Stay inside the stored range; value, control and density also take clamp=True."
        )
    return np.asarray(clamped)
