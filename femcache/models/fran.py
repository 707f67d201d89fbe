"""Delay and fronthaul load in fog radio access networks, after Jiang et al."""

import numpy as np

from femcache.case.tables import parameter
from femcache.models.base import NOBODY, State
from femcache.models.caching import CooperativeModel
from femcache.models.control import Quadratic
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array


class Fran(CooperativeModel):
    """A request is served locally, by a neighbour, or over the fronthaul."""

    file_size: float = parameter("Size of the content.", "data", gt=0)
    discard_base: float = parameter("Base a of the discard rate e^(a−1) aⁿ.", gt=0, le=1)
    neighbour_gain: float = parameter("A neighbour's received power over the node's own.", gt=0)
    neighbour_share: float = parameter("Neighbours' requests served, per own request.", ge=0)
    fronthaul_rate: float = parameter("Rate of the fronthaul link.", "data/time", gt=0)
    linear_load: float = parameter("Fronthaul load per unit of control.", "data", ge=0)
    quadratic_load: float = parameter("Coefficient of c²/2 in the load.", "data·time", gt=0)
    delay_weight: float = parameter("Cost of delay.", "cost/time", ge=0)
    load_weight: float = parameter("Cost of fronthaul load.", "cost/data", gt=0)

    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        base = self.discard_base
        return -np.exp(base - 1) * base ** (self.requests * state.popularity), 1.0

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(
            self.load_weight * self.linear_load, self.load_weight * self.quadratic_load
        )

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        demand = self.requests * state.popularity * self.file_size
        have, peer = self.has(state.storage), self.has(crowd["storage"])
        away = (1 - have) * peer
        local = self.unit_delay(self.rate(state.channel), state.storage)
        remote = self.unit_delay(self.rate(crowd["channel"], self.neighbour_gain), crowd["storage"])
        delay = demand * ((1 - away) * local + away * remote)
        served = 1 - away + self.neighbour_share * have * (1 - peer)
        load = demand * ((1 - state.storage) * served)
        return {"delay": self.delay_weight * delay, "load": self.load_weight * load}

    def unit_delay(self, rate: Array, storage: Array) -> Array:
        """Time to deliver a unit of data: over the air, and the uncached part by fronthaul."""
        return 1 / rate + (1 - storage) / self.fronthaul_rate
