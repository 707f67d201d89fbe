"""The equal periods in each of which the price is constant."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from femcache.case.price import Price
from femcache.case.schema import Time
from femcache.timeline import middles

_SAMPLES = 8  # of the storage, in each period


def foresight(time: Time) -> float:
    """About the sum of the charges of a price of 1."""
    return 1.0 if time.stationary else time.horizon / max(1.0, time.discount * time.horizon)


class Periods(NamedTuple):
    """A vector has an entry for each period, and unless the game is stationary, one for its end.

    A price is a vector of *charges*: what a unit of space costs in each, discounted to time 0.
    A charge answers for the mean storage in its period.
    """

    time: Time
    number: int

    @property
    def ends(self) -> np.ndarray:
        return np.linspace(0, self.time.horizon, self.number + 1)

    @property
    def samples(self) -> np.ndarray:
        """The times at which to give the storage."""
        return np.linspace(0, self.time.horizon, _SAMPLES * self.number + 1)

    @property
    def times(self) -> np.ndarray:
        """The time that each entry stands for."""
        return self._ended(middles(self.ends), self.time.horizon)

    @property
    def worth(self) -> np.ndarray:
        """The charges of a price of 1."""
        if self.time.stationary:
            return np.ones(1)
        length, discount = self.time.horizon / self.number, self.time.discount
        return np.exp(-discount * self.ends) * self._ended(
            np.full(self.number, length * exprel(-discount * length)), 1.0
        )

    def price(self, charges: np.ndarray) -> Price:
        rates = charges / self.worth
        changes = np.flatnonzero(np.diff(rates[: self.number], prepend=np.nan))
        final = float(rates[self.number :].sum())
        return Price(values=rates[changes].tolist(), times=self.ends[changes].tolist(), final=final)

    def charges(self, price: Price) -> np.ndarray:
        return np.asarray(self.worth * self._ended(price.means(self.ends), price.final))

    def means(self, storage: np.ndarray) -> np.ndarray:
        """From the storage at the `samples` to its mean in each period, and its last value."""
        return self._ended(middles(storage).reshape(self.number, -1).mean(axis=1), storage[-1])

    def peaks(self, storage: np.ndarray) -> np.ndarray:
        """As `means`, for the greatest value."""
        larger = np.maximum(storage[:-1], storage[1:])
        return self._ended(larger.reshape(self.number, -1).max(axis=1), storage[-1])

    def responses(self) -> list[np.ndarray]:
        """Guesses at how the `means` fall as each charge rises, up to a factor.

        In the first only the control's cost resists, so a node slows its downloads in proportion
        to all the charges ahead. In the others storage also returns to a target, ever faster.
        """
        if self.time.stationary:
            return [np.ones((1, 1))]
        times = np.minimum.outer(self.times, self.times)
        # Within a period, part of its own charge has already passed.
        times -= np.diag(self._ended(np.diff(self.ends) / 6, 0.0))
        free = times * exprel(self.time.discount * times)
        pull = free * self._ended(self.worth[:-1], 0.0) / self.time.horizon**2
        rates = 2.0 ** np.arange(1, np.log2(self.number))
        held = (np.linalg.solve(np.eye(len(free)) + rate**2 * pull, free) for rate in rates)
        return [free, *((each + each.T) / 2 for each in held)]

    def recharged(self, other: "Periods", charges: np.ndarray) -> np.ndarray:
        """Charges of any sign for other periods, as charges for these."""
        paid = np.append(0.0, np.cumsum(charges[: other.number]))
        return self._ended(np.diff(np.interp(self.ends, other.ends, paid)), charges[-1])

    def _ended(self, during: np.ndarray, last: float) -> np.ndarray:
        return during if self.time.stationary else np.append(during, last)
