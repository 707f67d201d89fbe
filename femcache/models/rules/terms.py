"""The terms of the HJB equation, from a model and the variants of its case."""

from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.models.base import Array, Crowd, Model, State, drift_of, terminal_of
from femcache.models.control import ControlCost, Linear, Quadratic, stated_cost
from femcache.models.motion import motions
from femcache.models.rules.population import Population
from femcache.models.rules.rent import Rent
from femcache.models.rules.sample import Sample
from femcache.models.rules.tolls import Tolls

_FILE_CELLS = 32  # along storage, taken for a mesh file
_NEAR = 1e-4  # of the control's range; well above the rounding of a history in single precision


class Terms(NamedTuple):
    """A node pays cost(c) + toll · c + rest, and storage drifts at base + gain · c."""

    base: Array
    gain: Array
    low: Array
    high: Array
    cost: ControlCost
    toll: Array
    rest: Array


class Rules:
    """What a node faces, and what is measured of the population. Times broadcast, as in `at`.

    Attributes:
        motions: The motion along each axis of the mesh.
        constrained: Whether a wall forbids the controls that push into it.
        scales: The aggregates that the iteration must find, with their sizes where those are
            known. The rest are outputs.
        needs_slopes: Whether `measure` reads the value's slope.
        rent: The case's price, once `enter` has been told the time steps.
    """

    def __init__(self, case: Case, model: Model) -> None:
        self.case, self.model, self.sample = case, model, (sample := Sample(case, model))
        self.motions = motions(model, case.states)
        self.constrained = case.states.storage.walls == "constrain"
        self.tolls = Tolls(case, model, sample) if case.game.objective == "social" else None
        read = sample.in_drift | sample.in_costs | sample.in_terminal
        self.scales: dict[str, float | None] = {n: None for n in sample.names if n in read}
        self.scales |= self.tolls.scales() if self.tolls else {}
        if case.price or not self.scales:
            self.scales.setdefault("storage", None)
        self.needs_slopes = bool(self.tolls and sample.in_drift)
        self.rent: Rent | None = None

    def enter(self, levels: np.ndarray) -> None:
        """Take note of a game's time levels."""
        self.rent = Rent(self.case, self.model, levels) if self.case.price else None

    def drift(self, time: Array, state: State, crowd: Crowd) -> tuple[Array, ...]:
        """The first four of the `terms`."""
        model = self.model.at(time)
        return *drift_of(model, state, crowd), *model.control_range()

    def terms(self, time: Array, state: State, crowd: Crowd) -> Terms:
        model = self.model.at(time)
        low, high = model.control_range()
        cost, rest = model.control_cost(state, crowd), sum(model.state_costs(state, crowd).values())
        if self.sample.linear and isinstance(stated_cost(cost), Linear | Quadratic):
            # A bend that costs nothing at either end makes the control continuous in the slope.
            linear, curvature = (*cost.coefficients, 0.0)[:2]
            bend = np.maximum(self._softness() / (high - low) - curvature, 0.0)
            cost = Quadratic(linear - bend * (low + high) / 2, curvature + bend)
            rest = rest + bend * low * high / 2
        toll: Array = 0.0
        if self.tolls:
            fixed, toll = self.tolls.charge(model, state, crowd)
            rest = rest + fixed
        if self.rent:
            rest = rest + self.rent.charge(time, state, crowd)
        return Terms(*drift_of(model, state, crowd), low, high, cost, toll, rest)

    def terminal(self, state: State, crowd: Crowd) -> Array:
        """What a node pays at the horizon."""
        model = self.model.at(self.case.time.horizon)
        cost = terminal_of(model, state, crowd)
        if self.rent:
            cost = cost + self.rent.final_charge(state, crowd)
        return cost + self.tolls.final_charge(model, state, crowd) if self.tolls else cost

    def measure(self, nodes: Population) -> dict[str, Array]:
        """The aggregates beyond the four means, with the running tolls."""
        model = self.model.at(nodes.time)
        extras = {k: mean for k, mean in _crowd(model, nodes).items() if k not in nodes.means}
        if np.ndim(nodes.slope):
            nodes = nodes._replace(slope=self._costate(nodes))
        return extras | self.tolls.measure(model, nodes) if self.tolls else extras

    def measure_final(self, nodes: Population) -> dict[str, Array]:
        """The tolls at the horizon, if there are any."""
        if self.tolls is None or not self.tolls.final:
            return {}
        return self.tolls.measure_final(self.model.at(self.case.time.horizon), nodes)

    def terminal_mean(self, nodes: Population) -> float:
        """The mean terminal cost of the population at the horizon, without a toll."""
        model = self.model.at(nodes.time)
        terminal = terminal_of(model, nodes.state, _crowd(model, nodes))
        return float(np.squeeze(nodes.mean(terminal)))

    def itemise(self, nodes: Population) -> dict[str, Array]:
        """The mean of each of the model's named running costs."""
        model = self.model.at(nodes.time)
        crowd = _crowd(model, nodes)
        parts = model.cost_parts(nodes.state, nodes.control, crowd)
        means = {name: nodes.mean(part) for name, part in parts.items()}
        # A model may have renamed the control's part. It is then the one that `state_costs` lacks.
        own = model.state_costs(nodes.state, crowd)
        effort = next((name for name in means if name not in own), next(iter(means)))
        return means | {effort: means[effort] + nodes.surplus}

    def _costate(self, nodes: Population) -> np.ndarray:
        """What a unit of drift is worth: the value's slope, less the multiplier of a wall.

        A node that holds still must undo any change of its drift, at its control's marginal cost.
        Off the walls that is the slope itself, by the condition for the best control.
        """
        assert nodes.faced is not None
        base, gain, low, high, cost, toll, _ = self.terms(nodes.time, nodes.state, nodes.faced)
        base, gain, near = np.asarray(base), np.asarray(gain), _NEAR * (high - low)
        control = np.clip(nodes.control, low + near, high - near)
        holding = (np.abs(base + gain * control) < np.abs(gain) * near) & (control == nodes.control)
        marginal = np.asarray((cost(control + near) - cost(control - near)) / (2 * near) + toll)
        return np.where(holding, -marginal / np.where(gain == 0, 1.0, gain), nodes.slope)

    def _softness(self) -> float:
        """The change of gain · slope that takes a linear cost's control across its range.

        It is about the change over half a cell, so its error falls with that of the mesh.
        """
        case, sample, storage = self.case, self.sample, self.case.states.storage
        span = 1 / sample.pace if case.time.stationary else case.time.horizon
        span = span / max(1.0, case.time.discount * span)
        worth = sample.state_stakes * span + sample.terminal_stakes or sample.stakes * span or 1.0
        cells = _FILE_CELLS * 2**case.mesh.refine if case.mesh.file else storage.cells
        return float(sample.gain * worth / np.ptp(storage.range) / (2 * cells * case.solver.degree))


def _crowd(model: Model, nodes: Population) -> dict[str, Array]:
    mean = nodes.signed_mean or nodes.mean
    return nodes.means | model.extra_aggregates(nodes.state, nodes.control, nodes.means, mean)
