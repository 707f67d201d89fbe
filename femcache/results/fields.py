"""The arrays of one solved content, read at any time and state."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.problem.population import circular
from femcache.problem.timeline import interpolate
from femcache.results.format import MANIFEST, OPTIONAL_ARRAYS, Stored, damaged, mapped
from femcache.results.grid import Grid, ProductGrid, box_grid, bracket
from femcache.support.errors import InputError, suggest

type Corner = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each of some points: the row of a stored time, a node, and the weight of the value there."""


class StoredFields(Stored):
    """The numbers of a `Solution`, which adds figures and tables, and describes the attributes."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        try:
            self.times = np.array(manifest["times"], dtype=float)
            self.history: list[dict[str, float]] = manifest["history"]
            self.cell_type: str = manifest["cell_type"]
            self.axes = tuple(
                manifest["axes"] or (*self.case.states.discrete, *self.case.states.meshed)
            )
            self._lattice = [np.array(points) for points in manifest["axes"].values()]
        except KeyError:
            raise damaged(path / MANIFEST) from None
        self._modes = next((axis.values for axis in self.case.states.discrete.values()), [])
        self.error_shares: dict[str, float] = manifest.get("error_shares", {})
        self.cost_parts: dict[str, float] = manifest.get("cost_parts", {})
        self._aggregate_errors: dict[str, float] = manifest.get("aggregate_errors", {})
        self._spans: dict[str, list[str]] = manifest.get("fields", {})
        self._leaps: dict[str, float] = manifest.get("leaps", {})
        # Earlier formats have only those of the schedules.
        tables = (table for table in self.case.model.values() if isinstance(table, dict))
        self._knots = manifest.get("knots", [x for table in tables for x in table.get("times", ())])
        self.points = mapped(path / "points.npy")[:, : len(self.axes)]
        self.cells = mapped(path / "cells.npy")
        self._aggregates = mapped(path / "aggregates.npy")
        means = self._aggregates.dtype.names or ()
        # What each control and each field of the crowd is stored as, by its name among the means.
        self._controls, self._felt = (
            {name: f"{kind}.{name}" for name in means if f"{kind}.{name}.npy" in manifest["files"]}
            for kind in ("control", "crowd")
        )
        self._controls = self._controls or {"control": "control"}
        self._fields = ("value", *self._controls.values(), "density", *self._felt.values())
        self._arrays = {name: mapped(path / f"{name}.npy") for name in self._fields}
        present = (name for name in OPTIONAL_ARRAYS if f"{name}.npy" in manifest["files"])
        self._extras = {name: mapped(path / f"{name}.npy") for name in present}

    def value(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the value: the cost that a node in a given state still has to pay.

        Args:
            time: One time or an array of times. Between stored times the field is linear.
            clamp: Move points outside the domain to its edge, in place of raising `InputError`.
            **state: The position on each of `axes`. Times and positions broadcast together.

        Returns:
            A number, or an array of the broadcast shape.

        Example:
            solution.value(0.5, storage=[0.2, 0.6], popularity=0.3)
        """
        return self._interpolate("value", time, state, clamp)

    def control(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the policy: the best control for a node in a given state.

        Where agents mix two controls, it is the one that most take. Where the best control leaps
        from one local minimum to another, it is that of the nearest mesh point, and never a mean.

        Args:
            time, clamp, state: As for `value`.

        Returns:
            A number, or an array of the broadcast shape. With several controls, a dict of those by
            name.
        """
        found = self._read_controls(*self._stencil(time, state, clamp))
        return found if len(found) > 1 else found.popitem()[1]

    def density(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the population's density over the axes that are not frozen.

        Args:
            time, clamp, state: As for `value`.

        Returns:
            A number, or an array of the broadcast shape.
        """
        return self._interpolate("density", time, state, clamp)

    def crowd(self, name: str, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read one of an agent's fields, such as a `Density`: what `crowd[name]` is at a state.

        Args:
            name: Its name among the agent's aggregates.
            time, clamp, state: As for `value`. An axis that it does not span may be left out.

        Returns:
            A number, or an array of the broadcast shape.
        """
        if name not in self._felt:
            hint = (
                suggest(str(name), self._felt) if self._felt else "Its means are in aggregates()."
            )
            raise InputError(f"this result's crowd has no field {name!r}. {hint}")
        unread = (axis for axis in self.axes if axis not in self._spans[name])
        middle = {axis: np.quantile(self._coordinate(axis), 0.5, method="lower") for axis in unread}
        return self._interpolate(self._felt[name], time, middle | state, clamp)

    def field(self, name: str, time: ArrayLike | None = None) -> np.ndarray:
        """Read a whole field.

        Args:
            name: "value", "control" or "density". Or the name of an agent's control or field.
            time: One time or an array of times; by default, every stored time.

        Returns:
            An array whose last index runs over `points`, and the others over the times.
        """
        return self._at(time, self._arrays[self._field_name(name)])

    def marginal(
        self, axis: str, time: ArrayLike | None = None, **mode: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate the density over all axes but one.

        Args:
            axis: The axis to keep, one of `axes`.
            time: One time or an array of times; by default, every stored time.
            **mode: A value of the discrete axis, such as `stale=1`, to take only that mode.

        Returns:
            Points along the axis, and the density there, with one row for each time. It integrates
            to the share of the population that is in the mode, and that has not left.
        """
        if axis not in self.axes:
            raise InputError(
                f"{axis!r} is not an axis of this mesh. Choose from: {', '.join(self.axes)}."
            )
        return self._grid.marginal(self._density(time, mode), self.axes.index(axis))

    def quantile(self, axis: str, share: ArrayLike, time: ArrayLike | None = None) -> Any:
        """The place along an axis below which a share of the population lies.

        The mass of a mesh point counts as spread over the length that the point stands for. So
        mass that is piled at a wall is found within half a cell of it.

        Args:
            axis: One of `axes`.
            share: One or several numbers from 0 to 1.
            time: One or several times; by default, the stored ones.

        Returns:
            The places, by share and then by time.

        Example:
            low, median, high = solution.quantile("storage", [0.05, 0.5, 0.95])
        """
        shares = np.asarray(share, dtype=float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise InputError(
                f"share = {share!r:.80}: give numbers from 0 to 1, like 0.5 for the median."
            )
        if axis in self.case.states.discrete:
            raise InputError(
                f"{axis} is discrete, and has no quantiles. Its marginal has the shares."
            )
        borders, below = self._cumulative(axis, time)
        places = [np.interp(shares, row, borders) for row in below.reshape(-1, len(borders))]
        return np.stack(places, axis=-1).reshape(shares.shape + below.shape[:-1])[()]

    def mean(self, axis: str, time: ArrayLike | None = None, **mode: float) -> Any:
        """Give the population's mean along an axis, among those who have not left.

        Args:
            axis: Any axis of the case. It may be frozen. A periodic one has a circular mean.
            time: One time or an array of times; by default, every stored time.
            **mode: As for `marginal`.

        Returns:
            One number for each time.
        """
        return self._moments(axis, time, mode)[0]

    def std(self, axis: str, time: ArrayLike | None = None, **mode: float) -> Any:
        """Give the population's standard deviation along an axis.

        Args:
            axis, time, mode: As for `mean`.

        Returns:
            One number for each time.
        """
        return np.sqrt(np.maximum(self._moments(axis, time, mode)[1], 0.0))

    def aggregates(self, time: ArrayLike | None = None) -> dict[str, Any]:
        """Give the aggregates: the population's means, which each node's cost depends on.

        Args:
            time: One time or an array of times; by default, the middle of every time step.
                Before the first middle and after the last, the means are those of that step.

        Returns:
            Arrays by name, such as "control" and "storage". Without `time`, "time" is among them.
            A field has the mean of what agents read of it.
        """
        table = self._aggregates
        columns = {name: np.array(table[name]) for name in table.dtype.names or ()}
        if time is None:
            return columns
        times, wanted = columns.pop("time"), within_horizon(self, time)
        return {name: interpolate(wanted, times, row, self._knots) for name, row in columns.items()}

    def _density(self, time: ArrayLike | None, mode: dict[str, float]) -> np.ndarray:
        density, discrete = self.field("density", time), self.case.states.discrete
        for axis, value in mode.items():
            if axis not in discrete or np.ndim(value):
                known = "".join(f" Give one value of {name}." for name in discrete)
                raise InputError(f"{axis} = {value!r:.40} is no mode of a discrete axis.{known}")
            density = density * (self._coordinate(axis) == self._along(axis, value))
        return density

    def _cumulative(self, axis: str, time: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """The borders between a marginal's points, and the share of the mass below each."""
        points, values = self.marginal(axis, time)
        lengths = self._grid.lengths(points)
        below = np.insert(np.cumsum(values * lengths, axis=-1), 0, 0.0, axis=-1)
        borders = np.concatenate([points[:1], points[0] + np.cumsum(lengths[:-1]), points[-1:]])
        # Where Galerkin's density dips below 0, the share rests and does not fall.
        shares = below / np.where(below[..., -1:] > 0, below[..., -1:], np.nan)
        return borders, np.maximum.accumulate(shares.clip(0, 1), axis=-1)

    def _field_name(self, name: str) -> str:
        """The name that a field is stored under. A lone control is also just "control"."""
        if name == "control" and len(self._controls) == 1:
            return next(iter(self._controls.values()))
        if (name := (self._controls | self._felt).get(name, name)) not in self._fields:
            raise InputError(f"there is no field {name!r}. {suggest(str(name), self._fields)}")
        return name

    def _along(self, axis: str, places: ArrayLike, clamp: bool = False) -> np.ndarray:
        if axis in self.case.states.discrete and not np.isin(places, self._modes).all():
            raise InputError(f"{axis} is discrete. Give one of {self._modes}.")
        low, high = self.case.states.ranges[axis]
        if axis in self.case.states.walled("periodic"):
            x = np.asarray(places, float)
            places = np.where(x == high, high, low + (x - low) % (high - low))
        return inside(axis, places, low, high, clamp)

    @functools.cached_property
    def _grid(self) -> Grid:
        if self._lattice:
            lines = self._lattice[len(self.case.states.discrete) :]
            grid = box_grid(lines, self.case.solver.degree)
        else:
            from femcache.results.elements import ElementGrid  # slow to import

            grid = ElementGrid(self._elements)
        return ProductGrid(np.array(self._modes), 0, grid) if self._modes else grid

    @functools.cached_property
    def _elements(self) -> ElementMesh:
        """The mesh of the continuous axes."""
        simplex = self.cell_type not in ("quad", "hexahedron")
        element = Lagrange(simplex, len(self.case.states.meshed), self.case.solver.degree)
        if (elements := self._extras.get("elements")) is None:
            elements = self.cells if simplex else self.cells[:, element.pieces[0].argsort()]
        if count := len(self._modes):
            return ElementMesh(self.points[::count, 1:], elements[::count] // count, element)
        return ElementMesh(self.points, elements, element)

    def _at(self, time: ArrayLike | None, stored: np.ndarray) -> np.ndarray:
        """Rows that were stored at `times`: all of them, or interpolated at `time`."""
        if time is None:
            return stored
        stencil = bracket(self.times, self._when(time))
        return np.asarray(sum(stored[index] * share[..., None] for index, share in stencil))

    def _when(self, time: ArrayLike, clamp: bool = False) -> np.ndarray:
        """Times to read the fields at. A stationary result is the same at all."""
        clamp = clamp or self.case.time.stationary
        return inside("time", time, self.times[0], self.times[-1], clamp)

    def _moments(
        self, axis: str, time: ArrayLike | None, mode: dict[str, float]
    ) -> tuple[Any, Any]:
        """The mean and the variance along an axis. They are NaN where nobody is."""
        # Measuring from the wall makes a frozen axis give exactly 0.
        wall, states = self._coordinate(axis).min(), self.case.states
        if mode or "moments" not in self._extras:
            masses = self._density(time, mode) * self._grid.weights
            total = masses.sum(axis=-1, keepdims=True)
            masses, x = masses / np.where(total > 0, total, np.nan), self._coordinate(axis)
            if axis in states.walled("periodic"):
                mean, std = circular(lambda y: masses @ y, x, *states.ranges[axis])
                return mean, std**2
            first, second = ((masses * (x - wall) ** k).sum(axis=-1) for k in (1, 2))
        else:  # those of the solve, which limiting the stored density has not touched
            stored = np.zeros((len(self.times), 2))
            if axis in self.axes:
                mean, variance = self._extras["moments"][:, self.axes.index(axis)].T
                stored = np.stack([mean - wall, variance + (mean - wall) ** 2], axis=1)
            first, second = np.moveaxis(self._at(time, stored), -1, 0)
        return wall + first, second - first**2

    def _coordinate(self, axis: str) -> np.ndarray:
        if axis not in (known := self.case.states.ranges):
            raise InputError(f"there is no axis {axis!r}. {suggest(axis, known)}")
        frozen = self.case.states.frozen
        return np.array([frozen[axis]]) if axis in frozen else self.points[:, self.axes.index(axis)]

    def _interpolate(
        self, name: str, time: ArrayLike, state: dict[str, ArrayLike], clamp: bool
    ) -> Any:
        corners, shape = self._stencil(time, state, clamp)
        for control, field in self._controls.items():
            if field == name:
                return self._read_controls(corners, shape)[control]
        return _weighted(self._arrays[name], corners).reshape(shape)[()]

    def _read_controls(self, corners: list[Corner], shape: tuple[int, ...]) -> dict[str, Any]:
        """Each control by its name, interpolated unless any of them leaps between the corners."""
        stored = {name: self._arrays[field] for name, field in self._controls.items()}
        found = {name: _weighted(field, corners) for name, field in stored.items()}
        if any(self._leaps.values()):
            nearest, leaping = heaviest(corners), np.zeros(math.prod(shape), bool)
            for name, leap in (each for each in self._leaps.items() if each[1]):
                for row, node, weight in corners:
                    apart = np.abs(stored[name][row, node] - stored[name][nearest])
                    leaping |= (apart > leap / 4) & (weight != 0)
            found = {name: np.where(leaping, stored[name][nearest], x) for name, x in found.items()}
        return {name: x.reshape(shape)[()] for name, x in found.items()}

    def _stencil(
        self, time: ArrayLike, state: dict[str, ArrayLike], clamp: bool
    ) -> tuple[list[Corner], tuple[int, ...]]:
        """The stored values that some times and states lie among, and the shape of those."""
        for axis in state:
            if axis not in self.axes:
                frozen = self._coordinate(axis)
                if np.any(state[axis] != frozen) and not clamp:
                    raise InputError(f"{axis} is frozen at {frozen[0]} here. Leave it out.")
        if missing := [axis for axis in self.axes if axis not in state]:
            raise InputError(
                f"this result also varies with {' and '.join(missing)}. Give {missing[0]}=…."
            )
        when = self._when(time, clamp)
        where = [self._along(axis, state[axis], clamp) for axis in self.axes]
        shape = np.broadcast_shapes(when.shape, *map(np.shape, state.values()))
        stencil = self._grid.locate([np.broadcast_to(x, shape).ravel() for x in where], clamp)
        when = np.broadcast_to(when, shape).ravel() if when.ndim else when
        moments = bracket(self.times, when)
        return [(row, node, share * x) for row, share in moments for node, x in stencil], shape


def heaviest(corners: list[Corner]) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the row and the node of its nearest corner."""
    table = np.array([np.broadcast_arrays(*corner) for corner in corners])
    rows, nodes, weights = table.swapaxes(0, 1)
    nearest = weights.argmax(axis=0), np.arange(weights.shape[1])
    return rows[nearest].astype(int), nodes[nearest].astype(int)


def _weighted(stored: np.ndarray, corners: list[Corner]) -> np.ndarray:
    return np.asarray(sum(weight * stored[row, node] for row, node, weight in corners))


def within_horizon(result: Stored, time: ArrayLike) -> np.ndarray:
    return inside("time", time, 0.0, result.case.time.horizon, result.case.time.stationary)


def inside(
    name: str, values: ArrayLike, low: float, high: float, clamp: bool = False
) -> np.ndarray:
    """Values within [low, high]. Those outside by more than rounding are an error, or clamped."""
    array = np.asarray(values, dtype=float)
    if np.isnan(array).any():
        raise InputError(f"{name} is NaN, which lies outside [{low:g}, {high:g}]. Give a number.")
    clamped = np.clip(array, low, high)
    outside = np.abs(clamped - array) > 1e-9 * max(abs(low), abs(high))
    if outside.any() and not clamp:
        raise InputError(
            f"{name} = {array[outside].flat[0]:g} lies outside [{low:g}, {high:g}]. "
            "Stay inside the stored range; value, control and density also take clamp=True."
        )
    return np.asarray(clamped)
