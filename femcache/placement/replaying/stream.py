"""Demand as the caches meet it: in periods and slots, with no hint of what is to come."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femcache.demand import Demand
from femcache.demand.periods import (
    natural_period,
    period_index,
    period_length,
    period_name,
    period_start,
)
from femcache.errors import InputError
from femcache.placement.replaying.network import Channels

MOST_REQUESTS = 20_000_000  # of a log that is drawn here
_MOST_SLOTS = 500_000


class Requests(NamedTuple):
    """Rows in time order."""

    slot: np.ndarray
    """Counted from 0 through all periods."""
    content: np.ndarray
    weight: np.ndarray
    """How many requests the row stands for."""
    user: np.ndarray
    home: np.ndarray
    """The user's nearest node."""

    def rows(self, which: slice) -> "Requests":
        return Requests(*(column[which] for column in self))

    def by_slot(self) -> list[tuple[int, slice]]:
        edges = [0, *(np.flatnonzero(np.diff(self.slot)) + 1).tolist(), len(self.slot)]
        return [(int(self.slot[begin]), slice(begin, end)) for begin, end in pairwise(edges)]


def arrange(
    demand: Demand,
    period: str | float | None,
    capacity: float,
    slots: int,
    channels: Channels | None,
    rng: np.random.Generator,
) -> tuple[Requests, np.ndarray, str | None]:
    """The requests, each content's number in `demand`, and the period if it is a time."""
    kept = demand.count > 0
    time, count = demand.time[kept], demand.count[kept]
    content, numbers = _by_appearance(demand.content[kept])
    homes = channels.home if channels else np.zeros(1, int)
    length = None
    if period is None and np.all(count == 1):
        slot = _slots_by_requests(content, capacity, len(channels.nodes) if channels else 1, slots)
    else:
        slot, length = _slots_by_time(demand, time, period, slots)
    user = (rng.random(len(time)) * len(homes)).astype(int)
    # The first of a row's requests stands alone, since its miss can make hits of the rest.
    parts = np.column_stack([np.minimum(count, 1), count - 1])
    row = np.nonzero(parts > 0)[0]
    requests = Requests(slot[row], content[row], parts[parts > 0], user[row], homes[user[row]])
    return requests, numbers, length


def _by_appearance(content: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Contents numbered as they first appear, and their old numbers.

    `Demand` numbers them by their total requests, so a tie broken by that would use the future.
    """
    old, first, inverse = np.unique(content, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[inverse], old[order]


def requests_per_period(capacity: float) -> float:
    """At one node. With many more, all that it holds is in demand and nothing is discarded."""
    return max(50.0, 2 * capacity)


def _slots_by_requests(content: np.ndarray, capacity: float, nodes: int, slots: int) -> np.ndarray:
    """The slot of each request, when a period is a number of requests that the past decides."""
    seen = np.maximum.accumulate(content)
    slot = np.empty(len(content), int)
    begin = period = 0
    while begin < len(content):
        full = nodes * requests_per_period(min(capacity, seen[max(begin - 1, 0)] + 1))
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


def sample_requests(demand: Demand, requests: int, seed: int = 0) -> Demand:
    """A log of so many requests, drawn in proportion to the counts and shuffled at equal times."""
    if not 1 <= requests <= MOST_REQUESTS:
        raise InputError(f"--sample {requests}: give a number from 1 to {MOST_REQUESTS:,}.")
    require_requests(demand)
    weights = demand.count / demand.count.sum()
    rows = np.random.default_rng(seed).choice(len(weights), requests, p=weights)
    return Demand.from_rows(
        demand.ids,
        demand.time[rows],
        demand.content[rows],
        dated=demand.dated,
        source=demand.source,
    )


def require_requests(demand: Demand) -> None:
    if not demand.requests > 0:
        raise InputError(f"{demand.source}: every count is 0. Check the file and --count.")
