"""Following a crowd that leaves a wall bit by bit."""

import numpy as np
from numpy.random import Generator

from femcache.games.population.dynamics import Policy, drift_among
from femcache.models import Array, State
from femcache.results import Solution
from femcache.results.grid import bracket
from femcache.timeline import middles


class Mixing:
    """A policy whose nodes wait at a wall, and leave it at random at the solved rate.

    It remembers who is leaving, so call it with times that increase; an earlier one starts afresh.

    Args:
        inside: The policy away from the walls.
    """

    def __init__(self, solution: Solution, inside: Policy) -> None:
        self._solution, self._inside, self._walls = solution, inside, solution._extras["walls"]
        *others, self._storage = (np.unique(x) for x in solution.points.T)
        self._edges = [middles(nodes) for nodes in others]
        self._time, self._leaving = np.inf, np.zeros(0, bool)

    def __call__(self, time: float, state: State, choices: Generator) -> Array:
        nodes, shape = self._storage, np.broadcast_shapes(*map(np.shape, state))
        if time <= self._time or self._leaving.shape != shape:
            self._time, self._leaving = time, np.zeros(shape, bool)
        # The stored control at a wall is only one of the two, so leavers read the next node's.
        nearest = state._replace(storage=np.clip(state.storage, nodes[1], nodes[-2]))
        control = np.array(np.broadcast_to(self._inside(time, nearest, choices), shape))
        base, gain = drift_among(self._solution.model.at(time), state, control)
        drift, leaving = base + gain * control, np.zeros(shape, bool)
        for side, (inward, edge) in enumerate(((1, nodes[:2].mean()), (-1, nodes[-2:].mean()))):
            there = np.broadcast_to(inward * (state.storage - edge) < 0, shape)
            where = State(*(np.broadcast_to(x, shape)[there] for x in state))
            (before, _), (now, waiting) = (self._read(t, side, where) for t in (self._time, time))
            goes = self._leaving[there] | (choices.standard_exponential(now.shape) < now - before)
            leaving[there] = goes = goes & (inward * drift[there] > 0)
            # Waiting never moves a node inward.
            still = np.broadcast_to(-base / np.where(gain, gain, 1.0), shape)[there]
            way = inward * np.broadcast_to(np.sign(gain), shape)[there]
            waiting = np.where(way * (waiting - still) > 0, still, waiting)
            control[there] = np.where(goes, control[there], waiting)
        self._time, self._leaving = time, leaving
        return control

    def _read(self, time: float, side: int, state: State) -> np.ndarray:
        """The integral of the rate of leaving, and the control while waiting."""
        times, axes = self._solution.times, self._solution.axes
        moments = bracket(times, np.asarray(np.clip(time, times[0], times[-1])))
        table = np.asarray(sum(share * self._walls[index, side] for index, share in moments))
        # Rates differ by orders of magnitude, so the nearest one serves better than a mean.
        node, stride = np.zeros(len(state.storage), int), 1
        for axis, edges in zip(axes[:-1], self._edges, strict=True):
            node += stride * np.searchsorted(edges, getattr(state, axis))
            stride *= len(edges) + 1
        return table[:, node]
