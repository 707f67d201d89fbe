"""Models that use the wider interface, each with an answer that needs no mesh."""

import numpy as np

from femcache.models import Linear, Model, Quadratic
from femcache.models.lq import LinearQuadratic


class Carried(Model):
    """The crowd carries a node along, and is its target during the game and at the end."""

    def drift(self, state, crowd):
        return 0.8 * crowd["storage"], 1.0

    def control_range(self):
        return -3.0, 3.0

    def control_cost(self, state, crowd):
        return Quadratic(0.0, 1.0)

    def state_costs(self, state, crowd):
        return {"gap": (state.storage - 0.4 * crowd["storage"]) ** 2 / 2}

    def terminal_cost(self, state, crowd):
        return (state.storage - 0.4 * crowd["storage"]) ** 2


class Roundabout(LinearQuadratic):
    """`lq` with frozen popularity, whose two means are ratios of means of its own."""

    def extra_aggregates(self, state, control, crowd, mean):
        weight = mean(state.popularity + state.storage - crowd["storage"])
        level, pace = (mean(state.popularity * each) for each in (state.storage, control))
        return {"level": level / weight, "pace": pace / weight}

    def control_cost(self, state, crowd):
        return super().control_cost(state, {"control": crowd["pace"]})

    def state_costs(self, state, crowd):
        return super().state_costs(state, {"storage": crowd["level"]})


class Mirrored(LinearQuadratic):
    def drift(self, state):
        return 0.0, -1.0


class Timed(LinearQuadratic):
    def state_costs(self, state, crowd):
        gap = state.storage - self.time - self.crowd_weight * crowd["storage"]
        return {"tracking": self.tracking_cost / 2 * gap**2}


class Toll(Model):
    """Pays 0.3 for each unit that it fetches, and 1 − s all the time."""

    def drift(self, state):
        return 0.0, 1.0

    def control_cost(self, state, crowd):
        return Linear(0.3)

    def state_costs(self, state, crowd):
        return {"misses": 1 - state.storage}


class Flat(Toll):
    def control_cost(self, state, crowd):
        return Quadratic(0.3, 0.0)


class LogNormal(LinearQuadratic):
    def popularity_motion(self, popularity, axis):
        pull = axis.reversion * np.log(axis.mean / popularity) + axis.volatility**2 / 2
        return pull * popularity, axis.volatility * popularity


class Rayleigh(LinearQuadratic):
    """The modulus of a complex Gaussian of unit power."""

    def channel_motion(self, channel, axis):
        return axis.reversion * (1 / (2 * channel) - channel), np.sqrt(axis.reversion)


class Shaky(Toll):
    """Storage that only its own noise moves, in proportion to itself."""

    def control_cost(self, state, crowd):
        return Quadratic(100.0, 1.0)

    def state_costs(self, state, crowd):
        return {"square": state.storage**2}

    def storage_volatility(self, storage, axis):
        return axis.volatility * storage


class TwoWells(Model):
    """Storage slides to 0.2 or to 0.8, and no control is worth its cost."""

    def drift(self, state):
        s = state.storage
        return -10 * (s - 0.2) * (s - 0.5) * (s - 0.8), 1.0

    def control_cost(self, state, crowd):
        return Quadratic(1e7, 1.0)

    def state_costs(self, state, crowd):
        return {"rent": state.storage}


class Restless(LogNormal):
    def popularity_motion(self, popularity, axis):
        return self.time - popularity, 0.1


class Earning(LinearQuadratic):
    def control_cost(self, state, crowd):
        return Quadratic(-1.0, 1.0)
