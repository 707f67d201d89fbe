"""The fields of many games over storage alone, stacked so that one look-up reads them all."""

from typing import NamedTuple

import numpy as np

from femcache.models import Array
from femcache.placement.knapsack.slot import Offer, make_offer
from femcache.results import Solution
from femcache.results.grid import bracket


def tabulate(solution: Solution, times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The control as each slot begins and the value as it ends: field by slot by point."""
    control = solution.control(times[:-1, None], storage=points)
    return np.stack([control, solution.value(times[1:, None], storage=points)])


class Tables(NamedTuple):
    points: np.ndarray
    fields: np.ndarray
    """The results of `tabulate`, stacked along a first axis of games."""

    def most_control_when_empty(self) -> np.ndarray:
        """For each game, over all slots."""
        return self.fields[:, 0, :, 0].max(axis=1)

    def offer(
        self,
        slot: int,
        game: np.ndarray,
        storage: np.ndarray,
        duration: float,
        drift: tuple[Array, Array],
    ) -> Offer:
        """The offer when each entry of `storage` plays the game that `game` numbers."""

        def read(field: int, where: np.ndarray) -> Array:
            table = self.fields.ravel()
            first = np.ravel_multi_index((game, field, slot, 0), self.fields.shape)
            return sum(share * table[first + node] for node, share in bracket(self.points, where))

        return make_offer(storage, duration, drift, read(0, storage), lambda ends: read(1, ends))
