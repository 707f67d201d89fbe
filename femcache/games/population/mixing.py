"""Drawing from the mixtures that a result stores."""

import numpy as np
from numpy.random import Generator

from femcache.problem.formulas import Position, Values
from femcache.results import Solution
from femcache.results.fields import Corner, heaviest


class Mixing:
    """Nodes whose nearest mesh point has a mixture take one of its two controls, at random.

    At a wall the minority's share stands for a rate of leaving, and a node that draws anew at every
    step would never get away. So there a node keeps its draw for as long as the faster control
    takes to cross the wall's half of a cell. Call it with times that increase; an earlier one
    starts afresh.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._formulas = solution, solution._formulas
        self._axes = {
            name: np.unique(x) for name, x in zip(solution.axes, solution.points.T, strict=True)
        }
        table = solution._extras["mixtures"] if "mixtures" in solution._extras else self._upgraded()
        keys = table[:, 0].astype(int) * len(solution.points) + table[:, 1].astype(int)
        self._keys, self._table = np.sort(keys), table[keys.argsort()]
        self._time, self._draws = np.inf, np.zeros((2, 0))

    def __call__(
        self,
        time: float,
        corners: list[Corner],
        control: dict[str, np.ndarray],
        choices: Generator,
    ) -> dict[str, np.ndarray]:
        """Some nodes' controls, given their corners and what interpolation has made of those."""
        (rows, nodes), solution = heaviest(corners), self._solution
        if time <= self._time or self._draws.shape[1] != len(rows):
            self._draws = np.full((2, len(rows)), -np.inf)
        self._time, (numbers, until), keys = time, self._draws, rows * len(solution.points) + nodes
        entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        mixed = np.flatnonzero(self._keys[entries] == keys)
        share, *others = self._table[entries[mixed], 2:].T
        usual = {name: solution.field(name)[rows[mixed], nodes[mixed]] for name in control}
        other = dict(zip(control, others, strict=True))

        spent = until[mixed] <= time
        numbers[mixed[spent]] = choices.random(spent.sum())
        lasting = self._crossing_times(time, nodes[mixed], usual, other)
        # A draw ends with a step, so the next is shorter by what the last one overran.
        overran = np.where(time - until[mixed] < lasting, time - until[mixed], 0.0)
        until[mixed[spent]] = (time + lasting - overran)[spent]
        found = {name: np.array(x) for name, x in control.items()}
        for name, x in found.items():
            x.flat[mixed] = np.where(numbers[mixed] < share, other[name], usual[name])
        return found

    def _crossing_times(self, time: float, nodes: np.ndarray, *controls: Position) -> np.ndarray:
        """At each of some mesh points, how long the faster control takes to leave a wall; or 0."""
        state = dict(zip(self._solution.axes, self._solution.points[nodes].T, strict=True))
        crowd = {**self._formulas.crowd, **self._solution.aggregates(time)}
        drifts = [self._formulas("moves", Values(time, state, x, crowd)) for x in controls]
        found = np.zeros(len(nodes))
        for name in self._formulas.volatilities:
            for wall, nearest in (self._axes[name][:2], self._axes[name][:-3:-1]):
                pace = np.maximum(*(2 * each[name] / (nearest - wall) for each in drifts))
                leaving = (state[name] == wall) & (pace > 0)
                found = np.maximum(found, leaving / np.where(leaving, pace, 1.0))
        return found

    def _upgraded(self) -> np.ndarray:
        """The mixtures of a model in format 2.

        By time, wall and vertex of that wall, it has the integral of the rate of leaving, and the
        control while waiting. Those who left took the control of the next vertex.
        """
        solution, tables = self._solution, []
        walls, controls = solution._extras["walls"], solution.field("control")
        rates, plane = np.gradient(walls[:, :, 0], solution.times, axis=0), walls.shape[-1]
        for side, first, inward in ((0, 0, plane), (1, len(solution.points) - plane, -plane)):
            nodes = first + np.arange(plane)
            for row, time in enumerate(solution.times):
                ways = walls[row, side, 1], controls[row, nodes + inward]
                lasting = self._crossing_times(time, nodes, *({"control": x} for x in ways))
                leaving = np.minimum(rates[row, side] * lasting, 1.0)
                # The stored control is the better of the two, so the other is the minority's.
                waits = np.abs(controls[row, nodes] - ways[0]) < np.abs(
                    controls[row, nodes] - ways[1]
                )
                other = np.where(waits, [leaving, ways[1]], [1 - leaving, ways[0]])
                tables.append(np.column_stack([row + 0 * nodes, nodes, *other]))
        return np.vstack(tables)
