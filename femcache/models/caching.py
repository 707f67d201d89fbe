"""What the caching models share."""

import numpy as np

from femcache.case.states import States
from femcache.case.tables import parameter
from femcache.models.base import Model
from femcache.problem.graph import Array
from femcache.support.errors import InputError


class CachingModel(Model):
    """A model whose axes are an amplitude, a probability and a fraction."""

    def check_states(self, states: States) -> None:
        if states.ranges["channel"][0] <= 0:
            raise InputError(
                f"{axis_key(states, 'channel')}: the rate is 0 at a channel of 0, which makes the "
                "cost singular. Keep the channel above 0."
            )
        if states.ranges["popularity"][0] < 0 or states.ranges["popularity"][1] > 1:
            raise InputError(
                f"{axis_key(states, 'popularity')}: popularity is a probability. Keep it in [0, 1]."
            )
        if states.storage.range != [0, 1]:
            raise InputError(
                f"{axis_key(states, 'storage')}: storage is a fraction here. Remove the key."
            )


class CooperativeModel(CachingModel):
    """A model in which a node that lacks a content can get it from a neighbour."""

    requests: float = parameter("Requests to a node, for all contents.", "1/time", ge=0)
    threshold: float = parameter("Cached fraction that counts as having the content.", ge=0, le=1)
    sharpness: float = parameter("Steepness of the smooth step at the threshold.", gt=0)
    bandwidth: float = parameter("Bandwidth of the radio link.", "data/time", gt=0)
    sinr: float = parameter("Signal to interference and noise at a channel of 1; linear.", gt=0)

    def has(self, storage: Array) -> Array:
        """The chance that a cache serves a request: H(s − threshold)."""
        # The logistic function, in a form that neither overflows nor rounds small values to 0.
        return np.exp(-np.logaddexp(0.0, 2 * self.sharpness * (self.threshold - storage)))

    def rate(self, channel: Array, gain: Array = 1.0) -> Array:
        """The Shannon rate of a link whose power is scaled by `gain`."""
        return self.bandwidth * np.log1p(gain * self.sinr * channel**2) / np.log(2)


def axis_key(states: States, name: str) -> str:
    """An axis's extent as the case file gives it, for messages."""
    if name in states.frozen:
        return f"states.{name}.value = {states.frozen[name]}"
    return f"states.{name}.range = {states.meshed[name].range}"
