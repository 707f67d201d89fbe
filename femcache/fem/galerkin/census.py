"""The population during a time step, as weighted quadrature points."""

import numpy as np

from femcache.case.states import States
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.stepping import Stage
from femcache.models import Array, Crowd, Model, State

_LEAST_SHARE = 0.02


class Census:
    """Means by the form's own sums.

    A point on a wall counts three times. It takes back what the cell's points did there, and adds
    the nodes that wait and those that leave.
    """

    def __init__(self, equation: Equation, states: States) -> None:
        self._equation, self._ranges = equation, states.ranges
        axes = zip(equation.cells.state, equation.walls.state, State._fields, strict=True)
        self._state = State(
            *(
                np.concatenate([inside, wall, wall, wall]) if name in states.meshed else inside
                for inside, wall, name in axes
            )
        )

    def count(self, stages: list[Stage], length: float) -> None:
        """Take the stages of a step as the population."""
        cells, walls = self._equation.cells, self._equation.walls
        weights, controls, self._surplus = [], [], 0.0
        for (inside, unwalled, walled), presence in stages:
            own, wall = (at.weights * (at.values @ presence) / length for at in (cells, walls))
            weights.append(
                np.concatenate([own, -wall, wall * (1 - walled.share), wall * walled.share])
            )
            controls.append(
                np.concatenate([inside.control, unwalled.control, walled.waiting, walled.leaving])
            )
            self._surplus += wall @ walled.surplus
        self._weights, self._controls = np.array(weights), np.array(controls)

    def aggregates(self, model: Model) -> dict[str, float]:
        """The means, kept to what they can be: a density that oscillates may overshoot."""
        ranges = {"control": model.control_range()} | self._ranges
        means = zip(ranges.items(), (self._controls, *self._state), strict=True)
        crowd = {name: min(max(self._mean(x), low), high) for (name, (low, high)), x in means}
        return crowd | model.extra_aggregates(self._state, self._controls, crowd, self._signed_mean)

    def cost(self, model: Model, crowd: Crowd) -> float:
        """The mean running cost against a crowd."""
        parts = model.cost_parts(self._state, self._controls, crowd)
        return self._mean(sum(parts.values())) + self._equation.domain.total(self._surplus)

    def _mean(self, quantity: Array) -> float:
        return self._equation.domain.total(self._weights * quantity)

    def _signed_mean(self, quantity: Array) -> float:
        """A mean that keeps the sign of a quantity with one sign, as a model may divide by it."""
        rising, falling = (np.maximum(sign * np.asarray(quantity), 0.0) for sign in (1, -1))
        return self._positive_mean(rising) - self._positive_mean(falling)

    def _positive_mean(self, quantity: np.ndarray) -> float:
        """Where the density's oscillations swamp a mean, it is held at a share of their size."""
        terms, total = self._weights * quantity, self._equation.domain.total
        return max(total(terms), _LEAST_SHARE * total(np.abs(terms)))
