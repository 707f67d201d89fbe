"""Models as users write them, for the cross-check and the tests of single faults."""

import numpy as np

from femcache.models import Model, Quadratic, parameter


class Battery(Model):
    """It charges steadily. Sending drains it, and more slowly when others send too."""

    charging: float = parameter("Rate of charging.", default=0.5)
    reward: float = parameter("Worth of sending.", default=3.0)
    most: float = parameter("The greatest control.", default=4.0)

    def control_range(self):
        return 0.0, self.most

    def drift(self, state, crowd):
        return self.charging, -1 / (1 + crowd["control"])

    def control_cost(self, state, crowd):
        return Quadratic(-self.reward * state.popularity, 1.0)

    def state_costs(self, state, crowd):
        return {}


class Stale(Model):
    """Copies decay, and misses cost dearly."""

    def drift(self, state):
        return -state.storage / 2, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(crowd["control"], 1.0)

    def state_costs(self, state, crowd):
        return {"misses": 4 * state.popularity * (1 - state.storage) ** 2}


class Ageing(Model):
    """Copies go stale, faster in a full network. It has its own aggregate and a terminal cost."""

    congestion: float = parameter("Cost of downloading together.", default=1.0)
    churn: float = parameter("What the crowd's storage adds to the decay.", default=0.5)

    def drift(self, state, crowd):
        return -(0.3 + self.churn * crowd["storage"]) * state.storage, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(self.congestion * crowd["control"], 1.0)

    def state_costs(self, state, crowd):
        return {"misses": (2 + crowd["missed"]) * state.popularity * (1 - state.storage) ** 2}

    def terminal_cost(self, state):
        return 0.3 * (1 - state.storage) ** 2

    def extra_aggregates(self, state, control, crowd, mean):
        return {"missed": mean(state.popularity * (1 - state.storage))}


class Wells(Model):
    """Producers of an exhaustible resource, whose price falls with the mean output."""

    def drift(self, state):
        return 0.0, -1.0

    def control_cost(self, state, crowd):
        return Quadratic(crowd["control"] / 2 - 1, 2.0)

    def state_costs(self, state, crowd):
        return {}


class QuietWells(Wells):
    """The same, with noise that vanishes at both walls."""

    def storage_volatility(self, storage, axis):
        return axis.volatility * np.sqrt(np.maximum(storage * (1 - storage), 0.0))
