"""The problem's terms in the form that kernels read."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from femcache.problem.agent import Array, Position
from femcache.problem.equations import Equations
from femcache.solver.control.hamiltonian import BASE, GAIN
from femcache.solver.separable import separable_state, terms_of
from femcache.support.jit import compile_kernel

_BLOCK_VALUES = 2**17  # NumPy's temporaries stay in cache; fewer would pay more for its calls


class Coefficients:
    """Evaluates the terms for a block of steps at a time, which keeps NumPy out of the step.

    Args:
        times: The time of each step.
        aggregates: The aggregates then.
        costs: If false, only the drift and the control's range are evaluated.

    Attributes:
        family: The class of the control's cost.
    """

    _tables: np.ndarray
    _cost: list[np.ndarray]
    """Either the cost at every vertex, or its lines and its planes."""

    def __init__(
        self,
        equations: Equations,
        state: Position,
        times: np.ndarray,
        aggregates: Mapping[str, np.ndarray],
        costs: bool = True,
    ) -> None:
        self._equations, self._state = equations, separable_state(state)
        self._times, self._aggregates, self._with_costs = times, aggregates, costs
        self._length = 1
        self._evaluate(0)
        largest = max(self._tables[0, 0].size, *(factor[0].size for factor in self._cost))
        self._length = max(1, _BLOCK_VALUES // largest)
        self._steps = range(0)

    def table(self, step: int) -> np.ndarray:
        """Drift, control range and control cost, of shape (rows, 1 or layers, plane)."""
        index = self._seek(step)
        return self._tables[index if len(self._tables) > 1 else 0]

    def state_cost(self, step: int, out: np.ndarray) -> None:
        """Write the running cost that does not depend on the control."""
        index = self._seek(step)
        if len(self._cost) == 1:
            np.copyto(out, self._cost[0][index])
        else:
            np.dot(self._cost[0][index], self._cost[1][index], out=out)

    def _seek(self, step: int) -> int:
        if step not in self._steps:
            self._evaluate(step - step % self._length)
        return step - self._steps.start

    def _evaluate(self, first: int) -> None:
        self._steps = range(first, min(first + self._length, len(self._times)))
        block = (slice(first, self._steps.stop), None, None)
        state, times = self._state, self._times[block]
        crowd = {name: values[block] for name, values in self._aggregates.items()}
        cost: Array = 0.0
        if self._with_costs:
            *rows, effort, toll, cost = self._equations.terms(times, state, crowd)
            rows += [toll, *effort.coefficients]
            self.family = type(effort)
        else:
            rows = list(self._equations.drift(times, state, crowd))

        layers, plane = np.broadcast_shapes(*(np.asarray(axis).shape for axis in state.values()))
        rows = [np.asarray(row) for row in rows]
        steps, *shape = np.broadcast_shapes((1, 1, plane), *(row.shape for row in rows))
        self._tables = np.empty((steps, len(rows), *shape))
        for index, row in enumerate(rows):
            self._tables[:, index] = row

        steps, terms = len(self._steps), terms_of(cost)
        if (len(terms) == 1 and 1 in (layers, plane)) or not terms:
            self._cost = [np.broadcast_to(np.asarray(cost), (steps, layers, plane))]
        else:
            lines = [np.broadcast_to(line, (steps, layers, 1)) for line, _ in terms]
            planes = [np.broadcast_to(part, (steps, 1, plane)) for _, part in terms]
            self._cost = [np.concatenate(lines, axis=2), np.concatenate(planes, axis=1)]


@functools.cache
def drift_kernel(itemsize: int) -> Any:
    """The drift along the controlled axis under a control."""

    def controlled_drift(table: Any, control: Any, drift: Any) -> None:
        for j in range(drift.shape[0]):
            layer = j if table.shape[1] > 1 else 0
            for i in range(drift.shape[1]):
                drift[j, i] = table[BASE, layer, i] + table[GAIN, layer, i] * control[j, i]

    return compile_kernel(controlled_drift, f"void(f8[:, :, ::1], f{itemsize}[:, ::1], f8[:, ::1])")
