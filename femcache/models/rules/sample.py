"""What a model reads and how large its costs are, seen at a few states and times."""

import numpy as np

from femcache.case import Case
from femcache.models.base import Array, Model, State, Watched, drift_of, terminal_of, varies
from femcache.models.control import Linear, stated_cost
from femcache.models.motion import motions
from femcache.problem.timeline import phases


class Sample:
    """A look at a model over the ranges of a case.

    Attributes:
        names: The aggregates, in the model's order.
        in_drift, in_costs, in_terminal: Those that each part of the model reads.
        linear: Whether the control's cost is ever linear.
        stakes: How far the running cost varies.
        state_stakes, terminal_stakes: How far the two other costs vary along storage.
        gain: The largest size of the gain.
        pace: The rate of the slowest axis. Its inverse is the game's own unit of time.
    """

    def __init__(self, case: Case, model: Model) -> None:
        ranges, horizon = case.states.ranges.values(), case.time.horizon
        channel, popularity, storage = (np.linspace(*ends, 17) for ends in ranges)
        self.state = state = State(channel[None, :], popularity[None, :], storage[:, None])
        self.names: dict[str, None] = {}
        self.in_drift, self.in_costs, self.in_terminal = set[str](), set[str](), set[str]()
        self.linear, self.stakes, self.state_stakes, self.gain = False, 0.0, 0.0, 0.0
        # A model may leave out a term while its weight is 0, so every phase is asked.
        for time in phases(model.time_levels(horizon, 8), varies(model)):
            with np.errstate(all="ignore"):
                self._ask(model.at(time))
        self.terminal_stakes = 0.0
        if not case.time.stationary:
            crowd = self._crowd(last := model.at(horizon))
            self.terminal_stakes = self._along_storage(terminal_of(last, state, crowd))
            self.in_terminal = crowd.read

        rates = {name: max(each.rates()) for name, each in motions(model, case.states).items()}
        speed = model.top_speed(case.states, state) / np.ptp(storage)
        rates["storage"] = max(rates["storage"], speed)
        self.pace = float(min(filter(None, rates.values()), default=1.0))

    def _ask(self, model: Model) -> None:
        state, (low, high) = self.state, model.control_range()
        crowd = self._crowd(model)
        self.gain = max(self.gain, float(np.abs(drift_of(model, state, crowd)[1]).max()))
        self.in_drift |= crowd.read
        crowd = self._crowd(model)
        cost = stated_cost(model.control_cost(state, crowd))
        rest = sum(model.state_costs(state, crowd).values())
        self.in_costs |= crowd.read
        self.linear |= isinstance(cost, Linear)
        self.state_stakes = max(self.state_stakes, self._along_storage(rest))
        effort = np.abs(cost((low + high) / 2) - cost(low)).max()
        self.stakes = max(self.stakes, self.state_stakes + float(effort))

    def _crowd(self, model: Model) -> Watched:
        crowd = Watched(model.aggregates(self.state, np.mean(model.control_range())))
        self.names |= dict.fromkeys(crowd)
        return crowd

    def _along_storage(self, costs: Array) -> float:
        return float(np.ptp(costs + 0 * self.state.storage, axis=0).max())
