"""Demand as the caches meet it: in periods and slots, with no hint of what is to come."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from femcache.demand import Demand
from femcache.demand.periods import (
    natural_period,
    period_index,
    period_length,
    period_name,
    period_start,
    refuse_strays,
)
from femcache.support.errors import InputError

_MOST_SLOTS = 500_000


class Requests(NamedTuple):
    """Rows in time order."""

    slot: np.ndarray
    """Counted from 0 through all periods."""
    content: np.ndarray
    weight: np.ndarray
    """How many requests the row stands for."""
    size: np.ndarray
    """Of each of those requests, in the unit of the capacity."""
    user: np.ndarray
    """The place in the network that they come from."""
    home: np.ndarray
    """That place's nearest node."""

    def rows(self, which: slice | np.ndarray) -> "Requests":
        return Requests(*(column[which] for column in self))

    def by_slot(self) -> list[tuple[int, slice]]:
        edges = [0, *(np.flatnonzero(np.diff(self.slot)) + 1).tolist(), len(self.slot)]
        return [(int(self.slot[begin]), slice(begin, end)) for begin, end in pairwise(edges)]


def arrange(
    demand: Demand,
    sizes: np.ndarray,
    capacity: float,
    period: str | float | None,
    slots: int,
    nodes: int,
    homes: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Requests, np.ndarray, np.ndarray, str | None]:
    """Give each request a slot, a size and a user.

    Args:
        sizes: Of the contents of `demand`, if its rows have none.
        homes: The nearest node of each place that a user can be at.

    Returns:
        The requests, the `sizes` and `fitting` of a `Setting`, and the period if it is a time.
    """
    kept = slice(None) if demand.count.min() > 0 else demand.count > 0
    time, count = demand.time[kept], demand.count[kept]
    # `Demand` numbers contents by their totals, so a tie broken by that would use the future.
    content, numbers = pd.factorize(demand.content[kept])
    if demand.size is None:
        sizes, fitting = sizes[numbers], np.full(len(numbers), capacity)
        size = sizes[content]
    else:
        size = demand.size[kept]
        sizes = size[np.flatnonzero(np.diff(np.maximum.accumulate(content), prepend=-1))]
        with np.errstate(divide="ignore", over="ignore"):
            fitting = capacity * np.arange(1, len(sizes) + 1) / sizes.cumsum()
    length, single = None, np.all(count == 1)
    if period is None and single:
        slot = _slots_by_requests(content, fitting, nodes, slots)
    else:
        slot, length = _slots_by_time(demand, time, period, slots)
    user = _places(demand, kept, len(homes), rng)
    requests = Requests(slot, content, count, size, user, homes.astype(np.int32)[user])
    if not single:
        # The first of a row's requests stands alone, since its miss can make hits of the rest.
        requests = _split(requests, np.minimum(count, 1))
    return requests, sizes, fitting, length


def cut_warmup(requests: Requests, share: float) -> tuple[Requests, int]:
    """The same requests, and how many of their rows make up the first `share` of them."""
    if not share:
        return requests, 0
    through = requests.weight.cumsum()
    first = min(math.floor(share * through[-1] * (1 + 1e-15)), math.ceil(through[-1]) - 1)
    early = np.clip(first - (through - requests.weight), 0, requests.weight)
    if np.any((early > 0) & (early < requests.weight)):
        requests = _split(requests, early)
    return requests, int(np.count_nonzero(early))


def _split(requests: Requests, first: np.ndarray) -> Requests:
    """Each row as two, of which the earlier has the weight `first`. Empty rows are left out."""
    parts = np.column_stack([first, requests.weight - first])
    return requests.rows(np.nonzero(parts > 0)[0])._replace(weight=parts[parts > 0])


def _places(
    demand: Demand, kept: slice | np.ndarray, places: int, rng: np.random.Generator
) -> np.ndarray:
    """Where each row comes from. With a log's own nodes, each has an equal run of the places."""
    choices = places if demand.node is None else places // len(demand.nodes)
    if demand.user is None:
        place = (rng.random(len(demand.time[kept])) * choices).astype(np.int32)
    else:
        place = pd.factorize(demand.user[kept])[0] % choices
    return place if demand.node is None else place + choices * demand.node[kept]


def requests_per_period(contents_held: float) -> float:
    """At one node. With many more, all that it holds is in demand and nothing is discarded."""
    return max(50.0, 2 * contents_held)


def _slots_by_requests(
    content: np.ndarray, fitting: np.ndarray, nodes: int, slots: int
) -> np.ndarray:
    """The slot of each request, when a period is a number of requests that the past decides."""
    newest = np.maximum.accumulate(content)
    slot = np.empty(len(content), int)
    begin = period = 0
    while begin < len(content):
        known = newest[max(begin - 1, 0)]
        full = nodes * requests_per_period(min(fitting[known], known + 1))
        length = int(min(full, max(begin, 4)))  # doubling at first, so that caches start early
        rows = slot[begin : begin + length]
        rows[:] = period * slots + np.arange(len(rows)) * slots // length
        begin, period = begin + length, period + 1
    return slot


def _slots_by_time(
    demand: Demand, time: np.ndarray, period: str | float | None, slots: int
) -> tuple[np.ndarray, str]:
    """The slot of each time, and the period's length in words."""
    dated = demand.dated
    if period is None:
        refuse_strays(time, dated, demand.source)
    length = natural_period(time, dated) if period is None else period_length(period, dated)
    with np.errstate(over="ignore", invalid="ignore"):
        index = period_index(time, length, dated)
        if not (index[-1] - index[0]) * slots < _MOST_SLOTS:
            raise InputError(
                f"{demand.source}: a period of {period_name(length, dated)} gives more than "
                f"{_MOST_SLOTS:,} slots. Choose a longer --period, or fewer --slots."
            )
    begin, end = period_start(index, length, dated), period_start(index + 1, length, dated)
    within = np.clip(np.floor((time - begin) / (end - begin) * slots), 0, slots - 1)
    return ((index - index[0]) * slots + within).astype(int), period_name(length, dated)


def require_requests(demand: Demand) -> None:
    if not demand.requests > 0:
        raise InputError(f"{demand.source}: every count is 0. Check the file and --count.")
