"""The aggregates that a finite population makes, from which each node estimates the fields."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from femcache.problem.convolution import is_convolution
from femcache.problem.definition import Problem
from femcache.problem.fields import FieldGrid, Gridded
from femcache.problem.formulas import Values
from femcache.problem.graph import Array
from femcache.problem.population import Mean, Ranks
from femcache.support.errors import InputError

type Named = dict[str, Array]

_FINEST = (0, 512, 96)  # cells along each of a field's continuous axes, by their number
_DENSE = (0, 256, 32)  # likewise, where a kernel is a matrix
_MOST_PASSES, _PATIENCE = 1000, 8  # the second are those in which the change should fall


def run_mean(quantity: Array) -> Array:
    """The mean over each run's nodes, which lie along the last axis."""
    return np.atleast_1d(quantity).mean(axis=-1, keepdims=True)


class Census:
    """Takes the means of some nodes, and the fields where each node is.

    A node counts itself, but not through a kernel, which may be huge at a distance of 0.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._formulas = problem, problem.formulas
        reads = {name: x.names("crowd") for name, x in self._formulas.quantities.items()}
        known, self._passes = set[str](), 0
        while ready := {name for name in reads.keys() - known if reads[name] <= known}:
            known, self._passes = known | ready, self._passes + 1
        self._circular = len(known) < len(reads)
        self._grid = functools.lru_cache(8)(self._new_grid)

    def __call__(self, agents: Values, present: Array, mean: Mean = run_mean) -> Named:
        """The crowd of some nodes. Aggregates that read others follow them, in further passes.

        Args:
            present: For each node, whether no wall has absorbed it.
            mean: Takes the means. Any fields that the nodes have as their crowd are kept.
        """

        def measured(crowd: Named) -> Named:
            found = self._formulas("quantities", agents._replace(crowd=crowd))
            if np.ndim(present):
                found = {name: np.where(present, x, 0.0) for name, x in found.items()}
            fields = {n: self._field(n, found[n], agents, present) for n in self._formulas.fields}
            return {name: fields[name] if name in fields else mean(x) for name, x in found.items()}

        crowd: Named = dict(self._formulas.crowd)
        for _ in range(self._passes):
            crowd = measured(crowd)
        return fixed_point(measured, crowd, self._problem.name) if self._circular else crowd

    def _field(self, name: str, quantity: Array, agents: Values, present: Array) -> Array:
        if name in agents.crowd:
            return agents.crowd[name]
        kind, axes = self._formulas.fields[name]
        places = {axis: agents.state[axis] for axis in axes}
        runs, nodes = shape = np.shape(places[axes[0]])
        grid = self._grid(name, self._cells(name, places, present))

        def deposits(amounts: Array) -> np.ndarray:
            masses = np.broadcast_to(amounts / nodes, shape)
            each = ({axis: x[run] for axis, x in places.items()} for run in range(runs))
            return np.array(list(map(grid.deposit, each, masses)))[:, None]

        field = grid.finished(
            deposits(quantity), deposits(present) if kind == "conditional" else None
        )
        felt = Gridded(grid, field)(*places.values())
        if kind != "nonlocal" or nodes == 1:
            return felt
        return grid.among_others(felt, quantity / nodes, *places.values()) * nodes / (nodes - 1)

    def _cells(
        self, name: str, places: Mapping[str, np.ndarray], present: Array
    ) -> tuple[int, ...]:
        """Along each continuous axis. Without a kernel, their width balances two biases.

        Smoothing lowers a density by the width squared, and a node's own mass raises it by one over
        the nodes in a cell. For a normal density the two then cancel.
        """
        axes = {n: x for n, x in self._problem.axes.items() if n in places}
        if kernel := self._formulas.kernels.get(name):
            fast = is_convolution(kernel, {n: x.points(3) for n, x in axes.items()}, axes)
            return ((_FINEST if fast else _DENSE)[len(axes)],) * len(axes)
        cells = []
        for axis, own in axes.items():
            inside = places[axis][np.broadcast_to(present, places[axis].shape) != 0]
            width = math.sqrt(12) * np.std(inside) if inside.size else own.span
            nodes, count = inside.size / len(places[axis]), len(axes)
            wanted = (count * 1.5**count * nodes) ** (1 / (2 + count)) * own.span
            cells.append(int(np.clip(wanted / (width + 1e-300), 1, _FINEST[len(axes)])))
        return tuple(cells)

    def _new_grid(self, name: str, cells: tuple[int, ...]) -> FieldGrid:
        problem, counts = self._problem, iter(cells)
        lines = {
            axis: np.array(problem.mode_values)
            if axis in problem.modes
            else problem.axes[axis].points(next(counts) + 1)
            for axis in self._formulas.fields[name].axes
        }
        kernel = self._formulas.kernels.get(name)
        return FieldGrid(lines, problem.modes, problem.periodic, kernel, Ranks())


def fixed_point(step: Callable[[Named], Named], start: Named, subject: str) -> Named:
    """What a step leaves as it is, by an iteration that is damped as far as need be."""
    share, last, least = 1.0, np.inf, {name: np.max(np.abs(x)) for name, x in start.items()}
    for number in range(_MOST_PASSES):
        found = step(start)
        sizes = {
            name: np.max(np.abs(x) + np.abs(start[name])) + least[name] + 1e-300
            for name, x in found.items()
        }
        change = max(np.max(np.abs(x - start[name])) / sizes[name] for name, x in found.items())
        if not change > 1e-7:
            return found
        if number % _PATIENCE == _PATIENCE - 1:
            share, last = share / 2 if change > min(0.9 * last, 0.5) else share, change
        start = {name: start[name] + share * (x - start[name]) for name, x in found.items()}
    raise InputError(
        f"{subject}: an aggregate or a policy reads what it makes itself, and the nodes find no "
        "value for it. Play with more nodes, or let it depend on itself less steeply."
    )
