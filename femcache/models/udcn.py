"""Content overlap in ultra-dense networks, after Kim et al."""

from typing import Self

import numpy as np
from pydantic import model_validator

from femcache.case.states import States
from femcache.case.tables import parameter
from femcache.models.base import NOBODY, State
from femcache.models.caching import CachingModel, axis_key
from femcache.models.control import LogBarrier
from femcache.models.radio import Radio, rayleigh_rate
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array
from femcache.support.errors import InputError


class Udcn(CachingModel):
    """Downloading congests the backhaul, and costs more the more neighbours download."""

    backhaul: float = parameter("Backhaul capacity for this content.", "data/time", gt=0)
    file_size: float = parameter("Size of the content.", "data", gt=0)
    capacity: float = parameter("Storage set aside for this content.", "data", gt=0)
    discard_rate: float = parameter("Rate at which cached data is dropped.", "data/time", ge=0)
    storage_weight: float = parameter("Running cost of a full cache.", "cost/time", ge=0)
    terminal_weight: float = parameter("Cost of an empty cache at the horizon.", "cost", ge=0)
    neighbours: float = parameter("Number of other nodes within reach.", ge=0)
    similar_contents: float = parameter("Number of contents about as popular.", gt=0)
    sinr: float | None = parameter(
        "Signal to interference and noise at a channel of 1; linear.", default=None, gt=0
    )
    radio: Radio | None = parameter("The network that sinr follows from.", "", default=None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sinr is None) == (self.radio is None):
            raise ValueError("give either sinr or a [model.radio] table.")
        return self

    def check_states(self, states: States) -> None:
        if states.ranges["popularity"][0] <= 0:
            raise InputError(
                f"{axis_key(states, 'popularity')}: the udcn cost divides by popularity, so it is "
                "singular at 0. Keep popularity above 0."
            )
        super().check_states(states)

    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        return -self.discard_rate / self.capacity, self.file_size / self.capacity

    def control_range(self) -> tuple[Array, Array]:
        # The cost is infinite at the link's rate.
        return 0.0, (1 - 1e-6) * self.backhaul / self.file_size

    def control_cost(self, state: State, crowd: Crowd) -> LogBarrier:
        weight = (1 + self.overlap(crowd["control"])) / (
            self.rate(state.channel) * state.popularity
        )
        return LogBarrier(weight, self.backhaul, self.file_size)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        return {"storage": self.storage_weight * state.storage}

    def terminal_cost(self, state: State, crowd: Crowd = NOBODY) -> Array:
        return self.terminal_weight * (1 - state.storage)

    def overlap(self, mean_control: Array) -> Array:
        """The neighbours' downloads of this content, per unit of storage."""
        return self.neighbours * mean_control / (self.capacity * self.similar_contents)

    def popularity_control(self, state: State) -> Array:
        """The paper's baseline, which ignores overlap: [B − 1/(1 + R x)]⁺ / L."""
        spare = 1 / (1 + self.rate(state.channel) * state.popularity)
        return np.maximum(self.backhaul - spare, 0.0) / self.file_size

    def rate(self, channel: Array) -> Array:
        """The spectral efficiency in nat/s/Hz."""
        if self.radio is None:
            return np.log1p(self.sinr * channel**2)
        sinr = self.radio.sinr * channel**2
        return rayleigh_rate(sinr) if "channel" in self._frozen else np.log1p(sinr)
