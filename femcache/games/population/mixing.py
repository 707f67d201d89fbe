"""Drawing from the mixtures that a result stores."""

import numpy as np
from numpy.random import Generator

from femcache.problem.formulas import Position, Values
from femcache.results import Solution
from femcache.results.fields import Corner, heaviest


class Mixing:
    """Nodes whose nearest mesh point has a mixture take one of its two controls, at random.

    At a wall a share stands for a rate of leaving, and a node that draws anew at every step would
    never get away. So there nodes leave at that rate, and keep going until they have crossed a
    cell. Call it with times that increase; an earlier one starts afresh.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._formulas = solution, solution._formulas
        self._axes = {
            name: np.unique(x) for name, x in zip(solution.axes, solution.points.T, strict=True)
        }
        table = solution._extras["mixtures"] if "mixtures" in solution._extras else self._upgraded()
        keys = table[:, 0].astype(int) * len(solution.points) + table[:, 1].astype(int)
        self._keys, self._table = np.sort(keys), table[keys.argsort()]
        self._time, self._leaving = np.inf, np.zeros((1, 0))

    def __call__(
        self,
        time: float,
        corners: list[Corner],
        control: dict[str, np.ndarray],
        choices: Generator,
    ) -> dict[str, np.ndarray]:
        """Some nodes' controls, given their corners and what interpolation has made of those."""
        (rows, nodes), solution = heaviest(corners), self._solution
        if time <= self._time or self._leaving.shape[1] != len(rows):
            # Until when each node is leaving a wall, and by which controls.
            self._time, self._leaving = time, np.full((1 + len(control), len(rows)), -np.inf)
        step, self._time, keys = time - self._time, time, rows * len(solution.points) + nodes
        entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        mixed = np.flatnonzero((self._keys[entries] == keys) & (self._leaving[0] <= time))
        share, *others = self._table[entries[mixed], 2:].T
        ways = np.array([[solution.field(n)[rows[mixed], nodes[mixed]] for n in control], others])

        paces = [self._pace(time, nodes[mixed], dict(zip(control, x, strict=True))) for x in ways]
        pace, swapped = np.maximum(*paces), paces[0] > paces[1]
        ways, share = np.where(swapped, ways[::-1], ways), np.where(swapped, 1 - share, share)
        drawn = choices.random(len(mixed)) < np.where(pace, -np.expm1(-share * pace * step), share)
        left = drawn & (pace > 0)
        self._leaving[:, mixed[left]] = [time + 2 / pace[left], *ways[1][:, left]]

        found = np.array([np.ravel(x) for x in control.values()])
        found[:, mixed] = np.where(drawn, ways[1], ways[0])
        found = np.where(self._leaving[0] > time, self._leaving[1:], found)
        return {n: x.reshape(np.shape(control[n])) for n, x in zip(control, found, strict=True)}

    def _pace(self, time: float, nodes: np.ndarray, control: Position) -> np.ndarray:
        """At each of some mesh points, the rate at which controls empty a wall's cell; or 0."""
        state = dict(zip(self._solution.axes, self._solution.points[nodes].T, strict=True))
        crowd = self._solution._crowd(time, state)
        drifts = self._formulas("moves", Values(time, state, control, crowd))
        found = np.zeros(len(nodes))
        for name, axis in self._solution.case.states.meshed.items():
            ends = zip(axis.sides, (self._axes[name][:2], self._axes[name][:-3:-1]), strict=True)
            for wall, nearest in (x for kind, x in ends if kind in ("reflect", "constrain")):
                pace = 2 * drifts[name] / (nearest - wall)
                found = np.maximum(found, pace * (state[name] == wall))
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
                pace = self._pace(time, nodes, {"control": ways[1]})
                leaving = np.minimum(rates[row, side] / np.where(pace, pace, np.inf), 1.0)
                # The stored control is the better of the two, so the other is the minority's.
                waits = np.abs(controls[row, nodes] - ways[0]) < np.abs(
                    controls[row, nodes] - ways[1]
                )
                other = np.where(waits, [leaving, ways[1]], [1 - leaving, ways[0]])
                tables.append(np.column_stack([row + 0 * nodes, nodes, *other]))
        return np.vstack(tables)
