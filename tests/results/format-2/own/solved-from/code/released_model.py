import numpy as np

from femcache.models import Model, Quadratic, parameter


class Stale(Model):
    weight: float = parameter("Cost of a miss.", default=4.0)

    def drift(self, state):
        return -0.5 * state.storage, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(crowd["control"], 1.0)

    def state_costs(self, state, crowd):
        return {"misses": self.weight * state.popularity * (1 - state.storage) ** 2}


class LogNormal(Stale):
    def popularity_motion(self, x, axis):
        pull = axis.reversion * np.log(axis.mean / x) + axis.volatility**2 / 2
        return pull * x, axis.volatility * x
