import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from femcache.models import Agent


class Recorded(Agent):
    weight: float = 6.0

    def controls(self):
        return {"download": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.5 * state.storage}

    def volatility(self, state):
        return {"storage": 0.1}

    def switches(self, state, control, crowd):
        return {(0, 1): 0.5, (1, 0): 1.0}

    def aggregates(self, state, control):
        return {"held": expit(4 * state.storage - 2)}

    def costs(self, state, control, crowd):
        link = control.download**2 * (1 + crowd["held"])
        return {"link": link, "misses": np.where(state.flash, 2, 1) * self._misses(state.storage)}

    def _misses(self, storage):
        return self.weight * np.interp(storage, [0, 0.5, 1], [1, 0.25, 0])


class Unrecorded(Recorded):
    def _misses(self, storage):
        return self.weight * CubicSpline([0, 0.5, 1], [1, 0.25, 0])(storage)
