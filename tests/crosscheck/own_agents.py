"""Agents as users write them, for the cross-check. Each has a storage and a popularity."""

import numpy as np

from femcache.models import Agent, Conditional, Density, Jump, Nonlocal, parameter


class Cache(Agent):
    noise: float = parameter("Along storage.", default=0.0)
    weight: float = parameter("Cost of misses.", default=3.0)
    crowding: float = parameter("How much the others hinder.", default=0.5)

    def volatility(self, state):
        return {"popularity": 0.2, "storage": self.noise}

    def _usual(self, state):
        return {"popularity": 2 * (0.4 - state.popularity)}

    def _misses(self, state):
        return {"misses": self.weight * state.popularity * (1 - state.storage) ** 2}


class Shannon(Cache):
    """Its drift is not affine, and reads an aggregate of its own."""

    def controls(self):
        return {"power": (0.0, 2.0)}

    def aggregates(self, state, control):
        return {"heard": control.power * state.popularity}

    def drift(self, state, control, crowd):
        rate = np.log1p(control.power / (0.5 + self.crowding * crowd["heard"]))
        return self._usual(state) | {"storage": rate - 0.3}

    def costs(self, state, control, crowd):
        return self._misses(state) | {"energy": control.power * (0.3 + control.power / 4)}


class Bursty(Cache):
    """It pays to end an outage (1), in which its noise is stronger and it cannot download."""

    def controls(self):
        return {"download": (0.0, 1.5), "repair": (0.5, 3.0)}

    def drift(self, state, control, crowd):
        return self._usual(state) | {
            "storage": (1 - state.down) * control.download - state.storage / 2
        }

    def volatility(self, state):
        return super().volatility(state) | {"storage": self.noise * (1 + state.down / 2)}

    def switches(self, state, control, crowd):
        return {
            (0, 1): 0.5 + state.popularity,
            (1, 0): control.repair / (1 + self.crowding * crowd["down"]),
        }

    def costs(self, state, control, crowd):
        return self._misses(state) | {"effort": control.download**2 / 2 + control.repair**2 / 20}

    def terminal_cost(self, state, crowd):
        return (state.storage - crowd["storage"] / 2 - 0.3) ** 2


class Steering(Cache):
    """One control fills the cache. The other turns demand away, and spills some of the cache."""

    def controls(self):
        return {"download": (-0.5, 1.5), "divert": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        popularity = self._usual(state)["popularity"] - control.divert
        return {"popularity": popularity, "storage": control.download - 0.3 * control.divert - 0.2}

    def costs(self, state, control, crowd):
        backhaul = control.download * (control.download / 2 + self.crowding * crowd["download"])
        return self._misses(state) | {"backhaul": backhaul, "goodwill": control.divert**2}


class Startup(Cache):
    """A slow download is dear, so the cost has two wells."""

    def controls(self):
        return {"download": (0.0, 1.5)}

    def drift(self, state, control, crowd):
        return self._usual(state) | {"storage": control.download - 0.6 * state.storage}

    def costs(self, state, control, crowd):
        u = control.download
        link = 0.1 * np.tanh(6 * u) + u * (u / 2 + self.crowding * crowd["download"])
        return self._misses(state) | {"link": link}


class Filling(Cache):
    def controls(self):
        return {"download": (0.0, 1.5)}

    def drift(self, state, control, crowd):
        return self._usual(state) | {"storage": control.download - 0.6 * state.storage}

    def volatility(self, state):
        return super().volatility(state) | {"storage": 0.1 + self.noise}

    def costs(self, state, control, crowd):
        link = control.download * (control.download / 2 + self.crowding * crowd["download"])
        return self._misses(state) | {"link": link}

    def policies(self, state, crowd):
        return {"follow": {"download": 0.6 + crowd["storage"] - state.storage}}


class Overlapping(Filling):
    """It minds the caches that hold as much as it does, those that hold more, and their traffic."""

    def aggregates(self, state, control):
        fuller = Nonlocal(state.storage, "storage", kernel=lambda a, b: b.storage > a.storage)
        traffic = Conditional(control.download, "storage")
        return {"alike": Density("storage"), "fuller": fuller, "traffic": traffic}

    def costs(self, state, control, crowd):
        overlap = crowd["alike"] / 10 + crowd["fuller"] + control.download * crowd["traffic"] / 4
        return super().costs(state, control, crowd) | {"overlap": self.crowding * overlap}


class Evicted(Filling):
    """Half of its copy goes at a rate that downloads raise."""

    def jumps(self, state, control, crowd):
        return {
            "eviction": Jump(0.5 + control.download * crowd["storage"], storage=state.storage / 2)
        }


class Retiring(Filling):
    """A full cache leaves the game."""

    def exit_cost(self, state, crowd):
        return 0.1 * state.popularity
