"""What a node pays for its storage under a case's `[price]`.

As with the tolls, it pays for what it holds beyond the crowd's mean. That changes no choice, and
makes the value's mean the cost without the payment.
"""

from numbers import Real

import numpy as np

from femcache.case import Case
from femcache.models.base import Array, Crowd, Model, State
from femcache.problem.timeline import middles
from femcache.support.errors import InputError


def size_of(case: Case, model: Model) -> float:
    """The space that a whole copy takes: `file_size`, which any case may give, or else 1."""
    size = case.model.get("file_size", getattr(model, "file_size", 1.0))
    if not (isinstance(size, Real) and float(size) > 0):
        raise InputError(
            f"{case.source}: model.file_size: under catalogue.capacity or a price, a content's "
            "size must be one positive number, and no schedule. Give one size for all times."
        )
    return float(size)


class Rent:
    """A price as one content pays it in the steps between some time levels."""

    def __init__(self, case: Case, model: Model, levels: np.ndarray) -> None:
        assert case.price is not None
        size, self._levels, self._time = size_of(case, model), levels, case.time
        self._rates, self._final = size * case.price.means(levels), size * case.price.final

    def charge(self, time: Array, state: State, crowd: Crowd) -> Array:
        """The running payment, at the rate of the step that holds `time`."""
        step = np.searchsorted(self._levels[1:-1], time, side="right")
        return self._rates[step] * (state.storage - crowd["storage"])

    def final_charge(self, state: State, crowd: Crowd) -> Array:
        """The payment at the horizon."""
        return self._final * (state.storage - crowd["storage"])

    def total(self, storage: np.ndarray) -> float:
        """What the cost leaves out, given the mean storage in each step."""
        if self._time.stationary:
            return float(self._rates @ storage)
        times, discount = middles(self._levels), self._time.discount
        running = (self._rates * np.diff(self._levels) * np.exp(-discount * times)) @ storage
        ahead = (self._levels[-1] - times[-1]) / (np.ptp(times[-2:]) or np.inf)
        last = storage[-1] + ahead * (storage[-1] - storage[-2:][0])
        return float(running + self._final * np.exp(-discount * self._levels[-1]) * last)
