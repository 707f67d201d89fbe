"""The population during a time step, as weighted quadrature points."""

import numpy as np

from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.stepping import Stage
from femcache.models import Array, Crowd, State
from femcache.models.rules.population import Population
from femcache.models.rules.terms import Rules

_LEAST_SHARE = 0.02


class Census:
    """Means by the form's own sums.

    A point on a wall counts three times. It takes back what the cell's points did there, and adds
    the nodes that wait and those that leave.
    """

    def __init__(self, equation: Equation, rules: Rules) -> None:
        self._equation, self._rules, states = equation, rules, rules.case.states
        axes = zip(equation.cells.state, equation.walls.state, State._fields, strict=True)
        self._state = State(
            *(
                np.concatenate([inside, wall, wall, wall]) if name in states.meshed else inside
                for inside, wall, name in axes
            )
        )

    def count(self, time: float, stages: list[Stage], length: float) -> Population:
        """The population in the stages of a step."""
        cells, walls = self._equation.cells, self._equation.walls
        weights, controls, slopes, surplus = [], [], [], 0.0
        for (inside, unwalled, walled, (inner, outer)), presence in stages:
            own, wall = (at.weights * (at.values @ presence) / length for at in (cells, walls))
            weights.append(
                np.concatenate([own, -wall, wall * (1 - walled.share), wall * walled.share])
            )
            controls.append(
                np.concatenate([inside.control, unwalled.control, walled.waiting, walled.leaving])
            )
            if self._rules.needs_slopes:
                slopes.append(
                    np.concatenate([inner, outer, 0 * outer, outer * (walled.drift != 0)])
                )
            surplus += wall @ walled.surplus
        nodes = self._population(time, self._state, np.array(controls), np.array(weights))
        surplus = self._equation.domain.total(surplus)
        return nodes._replace(slope=np.array(slopes) if slopes else 0.0, surplus=surplus)

    def idle(self, time: float, density: np.ndarray) -> Population:
        """A density whose nodes all take the control nearest to 0."""
        cells, control = (
            self._equation.cells,
            np.clip(0.0, *self._rules.model.at(time).control_range()),
        )
        return self._population(
            time, cells.state, control, cells.weights * (cells.values @ density)
        )

    def cost(self, nodes: Population, crowd: Crowd) -> float:
        """The mean running cost against a crowd, with any toll."""
        terms = self._rules.terms(nodes.time, nodes.state, crowd)
        paid = terms.cost(nodes.control) + terms.toll * nodes.control + terms.rest
        return float(nodes.mean(paid) + nodes.surplus)

    def _population(
        self, time: float, state: State, control: Array, weights: np.ndarray
    ) -> Population:
        total = self._equation.domain.total

        def mean(quantity: Array) -> float:
            return total(weights * quantity)

        def positive_mean(quantity: np.ndarray) -> float:
            """Where oscillations of the density swamp a mean, it keeps a share of their size."""
            terms = weights * quantity
            return max(total(terms), _LEAST_SHARE * total(np.abs(terms)))

        def signed_mean(quantity: Array) -> float:
            rising, falling = (np.maximum(sign * np.asarray(quantity), 0.0) for sign in (1, -1))
            return positive_mean(rising) - positive_mean(falling)

        # A density that oscillates may overshoot, so the means are kept to what they can be.
        ranges = {
            "control": self._rules.model.at(time).control_range()
        } | self._rules.case.states.ranges
        means = {
            name: min(max(mean(x), low), high)
            for (name, (low, high)), x in zip(ranges.items(), (control, *state), strict=True)
        }
        return Population(time, state, control, mean, means, signed_mean=signed_mean)
