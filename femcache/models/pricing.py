"""Caching, trading and sharing among content providers, after Xu et al."""

import numpy as np

from femcache.case.tables import parameter
from femcache.models.base import NOBODY, State
from femcache.models.caching import CooperativeModel
from femcache.models.control import Quadratic
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array
from femcache.problem.population import Mean


class Pricing(CooperativeModel):
    """A provider sells from its cache, buys from a peer, or fetches from the centre."""

    file_size: float = parameter("Size of the content.", "data", gt=0)
    caching_gain: float = parameter("Storage drift per unit of control.", "1/time", gt=0)
    popularity_gain: float = parameter("Storage drift per unit of popularity.", "1/time", ge=0)
    discard_gain: float = parameter("Discard rate at a timeliness of 0.", "1/time", ge=0)
    urgency_base: float = parameter("Factor on the discard per unit of timeliness.", gt=0, le=1)
    timeliness: float = parameter("How urgently users want the content.", ge=0)
    centre_rate: float = parameter("Rate of the link to the centre.", "data/time", gt=0)
    max_price: float = parameter("Price when nobody downloads.", "cost/data", ge=0)
    price_slope: float = parameter("Fall in price per unit of supply.", "cost/data²", ge=0)
    sharing_price: float = parameter("Price of a peer's data.", "cost/data", ge=0)
    linear_cost: float = parameter("Coefficient of c in the placement cost.", "cost/time", ge=0)
    quadratic_cost: float = parameter("Coefficient of c² in the placement cost.", "cost/time", gt=0)
    staleness_weight: float = parameter("Cost of delay.", "cost/time", ge=0)
    sharing: bool = parameter("Whether providers buy from each other.", "", default=True)

    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        discard = self.discard_gain * self.urgency_base**self.timeliness
        return self.popularity_gain * state.popularity - discard, self.caching_gain

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(self.linear_cost + self._download_staleness(), 2 * self.quadratic_cost)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        demand = self.requests * state.popularity * self.file_size
        have, buy, fetch = self.cases(state.storage, crowd["storage"])
        sold = have * state.storage + buy * crowd["storage"] + fetch
        delay = sold / self.rate(state.channel) + fetch * (1 - state.storage) / self.centre_rate
        balance = self.bought(state.storage, crowd["storage"]) - have * crowd["receipts"]
        return {
            "staleness": self.staleness_weight * demand * delay,
            "sharing": self.sharing_price * self.file_size * balance,
            "income": -demand * (sold * self.price(crowd["control"])),
        }

    def extra_aggregates(
        self, state: State, control: Array, crowd: Crowd, mean: Mean
    ) -> dict[str, Array]:
        sellers = np.maximum(mean(self.has(state.storage)), np.finfo(float).tiny)
        return {"receipts": mean(self.bought(state.storage, crowd["storage"])) / sellers}

    def cost_parts(self, state: State, control: Array, crowd: Crowd) -> dict[str, Array]:
        parts = super().cost_parts(state, control, crowd)
        staleness = self._download_staleness() * control
        parts["placement"] = parts.pop("control") - staleness
        parts["staleness"] = parts["staleness"] + staleness
        return parts

    def price(self, mean_control: Array) -> Array:
        """The price of a unit of data, which falls with supply."""
        return self.max_price - self.price_slope * self.file_size * mean_control

    def cases(self, storage: Array, peer_storage: Array) -> tuple[Array, Array, Array]:
        """The chances to have the content, to buy it from the peer, and to fetch it."""
        have, peer = self.has(storage), self.sharing * self.has(peer_storage)
        return have, (1 - have) * peer, (1 - have) * (1 - peer)

    def bought(self, storage: Array, peer_storage: Array) -> Array:
        """The expected fraction of the content bought from the peer."""
        return self.cases(storage, peer_storage)[1] * np.maximum(peer_storage - storage, 0.0)

    def _download_staleness(self) -> Array:
        return self.staleness_weight * self.file_size / self.centre_rate
