"""The terms of the HJB equation and the moments that close it, as all schemes read them."""

from typing import NamedTuple

import numpy as np

from femcache.problem.agent import AffineAgent, Array, Crowd, Population, Position
from femcache.problem.control import ControlCost, Linear, Quadratic, stated_cost
from femcache.problem.definition import Problem
from femcache.problem.tolls import Tolls

_NEAR = 1e-4  # of the control's range; well above the rounding of a history in single precision


class Terms(NamedTuple):
    """An agent pays cost(c) + toll · c + rest. The controlled axis drifts at base + gain · c."""

    base: Array
    gain: Array
    low: Array
    high: Array
    cost: ControlCost
    toll: Array
    rest: Array

    def effort(self, control: Array) -> Array:
        """What a control costs, with any toll on it."""
        return self.cost(control) + self.toll * control


class Equations:
    """A problem under its variants: what an agent faces, and what is measured of the population.

    Tolls and the multiplier charge an agent for what it has beyond the population's mean. That
    changes no choice, and leaves the value's mean as the cost without them. Times broadcast.

    Args:
        levels: The times that the steps lie between.
        resolution: The number of intervals between unknowns along the controlled axis.

    Attributes:
        coupling: The aggregates that the iteration must find, with their sizes where those are
            known. The rest are outputs.
        needs_gradients: Whether `measure` reads the value's gradient.
    """

    def __init__(self, problem: Problem, levels: np.ndarray, resolution: int) -> None:
        self.problem, self._levels, sample = problem, levels, problem.sample
        self.tolls = Tolls(problem) if problem.social else None
        read = sample.in_drift | sample.in_costs | sample.in_terminal
        self.coupling: dict[str, float | None] = {n: None for n in sample.names if n in read}
        self.coupling |= self.tolls.scales() if self.tolls else {}
        if problem.multiplier or not self.coupling:
            self.coupling.setdefault(problem.controlled, None)
        self.needs_gradients = bool(self.tolls and sample.in_drift)
        self._prices = problem.multiplier.rates(levels) if problem.multiplier else None
        self._smoothing = _smoothing(problem, resolution)

    def drift(self, time: Array, state: Position, crowd: Crowd) -> tuple[Array, ...]:
        """The first four of the `terms`."""
        agent = self.problem.affine.at(time)
        return *agent.drift(state, crowd), *agent.control_range()

    def terms(self, time: Array, state: Position, crowd: Crowd) -> Terms:
        agent = self.problem.affine.at(time)
        low, high = agent.control_range()
        cost, rest = agent.control_cost(state, crowd), sum(agent.state_costs(state, crowd).values())
        if self.problem.sample.linear and isinstance(stated_cost(cost), Linear | Quadratic):
            # A parabola that is 0 at either end makes the control continuous in the gradient.
            linear, curvature = (*cost.coefficients, 0.0)[:2]
            added = np.maximum(self._smoothing / (high - low) - curvature, 0.0)
            cost = Quadratic(linear - added * (low + high) / 2, curvature + added)
            rest = rest + added * low * high / 2
        toll: Array = 0.0
        if self.tolls:
            fixed, toll = self.tolls.charge(agent, state, crowd)
            rest = rest + fixed
        if self._prices is not None:
            step = np.searchsorted(self._levels[1:-1], time, side="right")
            rest = rest + self._prices[step] * self._excess(state, crowd)
        return Terms(*agent.drift(state, crowd), low, high, cost, toll, rest)

    def diffusion(self, time: float, state: Position, name: str) -> Array:
        """σ²/2 along an axis."""
        return self.problem.axes[name].motion(state[name])[1] ** 2 / 2

    def idle(self, time: Array) -> Array:
        """The control nearest to 0."""
        return np.clip(0.0, *self.problem.affine.at(time).control_range())

    def terminal(self, state: Position, crowd: Crowd) -> Array:
        """What an agent pays at the horizon."""
        agent = self.problem.affine.at(self.problem.horizon)
        cost = agent.terminal_cost(state, crowd)
        if multiplier := self.problem.multiplier:
            cost = cost + multiplier.final * self._excess(state, crowd)
        return cost + self.tolls.final_charge(agent, state, crowd) if self.tolls else cost

    def measure(self, agents: Population) -> dict[str, Array]:
        """The aggregates beyond the means of the control and the axes, with the running tolls."""
        agent = self.problem.affine.at(agents.time)
        extras = {k: mean for k, mean in _crowd(agent, agents).items() if k not in agents.means}
        if np.ndim(agents.gradient):
            agents = agents._replace(gradient=self._costate(agents))
        return extras | self.tolls.measure(agent, agents) if self.tolls else extras

    def measure_final(self, agents: Population) -> dict[str, Array]:
        """The tolls at the horizon, if there are any."""
        if self.tolls is None or not self.tolls.final:
            return {}
        return self.tolls.measure_final(self.problem.affine.at(self.problem.horizon), agents)

    def running_mean(self, agents: Population, crowd: Crowd) -> float:
        """The mean running cost against a crowd, with any toll."""
        terms = self.terms(agents.time, agents.state, crowd)
        return float(agents.mean(terms.effort(agents.control) + terms.rest) + agents.surplus)

    def terminal_mean(self, agents: Population) -> float:
        """The mean terminal cost of the population at the horizon, without a toll."""
        agent = self.problem.affine.at(agents.time)
        return float(agents.mean(agent.terminal_cost(agents.state, _crowd(agent, agents))))

    def itemise(self, agents: Population) -> dict[str, Array]:
        """The mean of each of the named running costs."""
        agent = self.problem.affine.at(agents.time)
        crowd = _crowd(agent, agents)
        parts = agent.cost_parts(agents.state, agents.control, crowd)
        means = {name: agents.mean(part) for name, part in parts.items()}
        # The control's part may have been renamed. It is then the one that `state_costs` lacks.
        own = agent.state_costs(agents.state, crowd)
        effort = next((name for name in means if name not in own), next(iter(means)))
        return means | {effort: means[effort] + agents.surplus}

    def cost_scale(self, weights: np.ndarray, times: np.ndarray, realised: Crowd) -> float:
        """How far the control can change the whole cost, given the aggregates at some times."""
        agent, ranges = self.problem.affine.at(times), self.problem.ranges
        middle = {name: np.full(len(times), np.mean(ends)) for name, ends in ranges.items()}
        cost = agent.control_cost(middle, realised)
        low, high = agent.control_range()
        spread = np.ptp(np.broadcast_arrays(*map(cost, (low, (low + high) / 2, high))), axis=0)
        return float(np.sum(spread * weights))

    def _excess(self, state: Position, crowd: Crowd) -> Array:
        return state[self.problem.controlled] - crowd[self.problem.controlled]

    def _costate(self, agents: Population) -> np.ndarray:
        """What a unit of drift is worth: the value's gradient, less the multiplier of a wall.

        An agent that holds still must undo any change of its drift, at its control's marginal cost.
        Off the walls that is the gradient itself, by the condition for the best control.
        """
        assert agents.faced is not None
        base, gain, low, high, cost, toll, _ = self.terms(agents.time, agents.state, agents.faced)
        base, gain, near = np.asarray(base), np.asarray(gain), _NEAR * (high - low)
        control = np.clip(agents.control, low + near, high - near)
        holding = (np.abs(base + gain * control) < np.abs(gain) * near) & (
            control == agents.control
        )
        marginal = np.asarray((cost(control + near) - cost(control - near)) / (2 * near) + toll)
        return np.where(holding, -marginal / np.where(gain == 0, 1.0, gain), agents.gradient)


def _smoothing(problem: Problem, resolution: int) -> float:
    """The change of gain · gradient that takes a linear cost's control across its range.

    It is about the change over half a cell, so its error falls with that of the mesh.
    """
    sample = problem.sample
    span = 1 / sample.rate if problem.stationary else problem.horizon
    span = span / max(1.0, problem.discount * span)
    worth = sample.state_scale * span + sample.terminal_scale or sample.cost_scale * span or 1.0
    return float(sample.gain * worth / problem.controlled_axis.span / (2 * resolution))


def _crowd(agent: AffineAgent, agents: Population) -> dict[str, Array]:
    extras = agent.extra_aggregates(agents.state, agents.control, agents.means, agents.signed_mean)
    return agents.means | extras
