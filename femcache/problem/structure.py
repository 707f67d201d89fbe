"""What a general agent's formulas depend on, which decides how a scheme may treat each axis.

Dependence is read from shapes and not from values: one coordinate is given as a row, and all else
as a column. An elementwise formula whose result has no rows cannot depend on any of the rest.
"""

from collections.abc import Callable, Mapping

import numpy as np

from femcache.problem.agent import Array, GeneralAgent, Watched
from femcache.problem.definition import Modes, Problem
from femcache.problem.timeline import phases

_SAMPLES = 257  # of the states and the controls: surer scales against the time to plan


class Structure:
    """A look at a general agent, at points all over its states, its controls and its horizon.

    Attributes:
        coupling: The aggregates that its formulas read.
        steered: The axes whose drift depends on a control.
        own_drifts, own_volatilities: For each axis on which nothing else has a bearing, that
            coefficient as a function of its coordinate.
        speeds: The largest drift that was seen along each axis.
        cost_scale: How far the running cost varies.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.agent, GeneralAgent)
        times = phases(problem.agent.time_levels(problem.horizon, 8), problem.agent.varies)
        random, shape = np.random.default_rng(0), (max(_SAMPLES, len(times)), 1)

        def drawn(low: Array, high: Array) -> np.ndarray:
            return np.asarray(low + (high - low) * random.uniform(-0.1, 1.1, shape).clip(0, 1))

        now = problem.agent.at(np.resize(times, shape))
        control = {name: drawn(*ends) for name, ends in now.controls().items()}
        self._state = state = {
            name: random.choice(x.values, shape) if isinstance(x, Modes) else drawn(*ends)
            for (name, ends), x in zip(problem.ranges.items(), problem.states.values(), strict=True)
        }
        state |= {name: np.array([[x]]) for name, x in problem.states.items() if type(x) is float}
        means = control | state | now.aggregates(state, control)
        crowd = Watched({k: np.full(shape, np.mean(x)) for k, x in means.items()})
        drifts, cost = (
            now.drift(state, control, crowd),
            sum(now.costs(state, control, crowd).values()),
        )
        now.switches(state, control, crowd)
        problem.agent.at(problem.horizon).terminal_cost(state, crowd)
        self.coupling = [name for name in means if name in crowd.read] or [next(iter(control))]
        self.speeds = {name: float(np.abs(drifts.get(name, 0.0)).max()) for name in problem.axes}
        self.cost_scale = float(np.ptp(cost))

        rows = {name: np.tile(x, 2) for name, x in control.items()}
        self.steered = [
            k
            for k, b in now.drift(state, rows, crowd).items()
            if k in problem.axes and np.shape(b)[-1:] == (2,)
        ]
        self.own_drifts = self._own(problem, lambda state: now.drift(state, control, crowd))
        self.own_volatilities = self._own(problem, now.volatility)

    def _own(
        self, problem: Problem, formula: Callable[[Mapping[str, Array]], Mapping[str, Array]]
    ) -> dict[str, Callable[[np.ndarray], Array]]:
        def along(name: str) -> Callable[[np.ndarray], Array]:
            def coefficient(x: np.ndarray) -> Array:
                row = np.clip(x, *problem.ranges[name]).reshape(1, -1)
                return np.squeeze(formula(self._state | {name: row}).get(name, 0.0) + 0 * row)

            return coefficient

        found = {name: along(name) for name in problem.axes}
        return {n: f for n, f in found.items() if f(problem.axes[n].points(3)).shape == (3,)}
