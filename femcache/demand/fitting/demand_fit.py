"""Every fit of one demand, and the document that reports them."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import Binned, Demand
from femcache.demand.fitting.laws import RestaurantFit, ZipfFit, fit_restaurant, fit_zipf
from femcache.demand.fitting.popularity import NOTES, PopularityFit, fit_popularity
from femcache.demand.periods import ENOUGH, moment, period_name

_MOST_NODES = 20
_BUSY = 10  # requests a period, with which chance leaves only 1 period in 20,000 empty


@dataclass(frozen=True, eq=False)
class DemandFit:
    """All that `fit_demand` finds.

    Attributes:
        demand: The requests that were fitted.
        binned: Their counts by period, for the fitted contents.
        popularity: Each content's fit by id, most requested first. One without requests has none.
        zipf: Zipf's law over all contents, or `None` if there are too few.
        restaurant: The Chinese restaurant process, likewise.
        by_node: The fits of the busiest nodes' own demand, the busiest first.
        rate: The requests that a node gets in a period, on average.
    """

    demand: Demand
    binned: Binned
    popularity: dict[str, PopularityFit]
    zipf: ZipfFit | None
    restaurant: RestaurantFit | None
    by_node: dict[str, "DemandFit"] = field(default_factory=dict)
    rate: float = math.nan

    def summary(self) -> dict[str, Any]:
        """Give the fits as plain data.

        Returns:
            What fit.json holds, with `None` for what is not known.
        """
        demand, binned = self.demand, self.binned
        notes = {note for fit in self.popularity.values() for note in fit.notes}
        summary = {
            "requests": demand.requests,
            "contents": len(demand.ids),
            **_extent(demand, demand.count > 0),
            "reading": dict(demand.reading),
            "skipped": dict(demand.skipped),
            "first": moment(demand.time[0], demand.dated),
            "last": moment(demand.time[-1], demand.dated),
            "period": period_name(binned.period, binned.dated),
            "periods": len(binned.start),
            "missing_periods": int(binned.missing.sum()),
            "zero_periods": int(np.sum((binned.totals == 0) & ~binned.missing)),
            "rate": self.rate,
            "zipf": self.zipf and _known(self.zipf),
            "restaurant": self.restaurant and _known(self.restaurant),
            "notes": {note: meaning for note, meaning in NOTES.items() if note in notes},
            "fits": [
                {
                    "id": name,
                    "number": index + 1,
                    "requests": demand.totals[index].item(),
                    **_extent(demand, (demand.content == index) & (demand.count > 0)),
                    **_known(fit),
                    "popularity": fit.table(),
                }
                for index, (name, fit) in enumerate(self.popularity.items())
            ],
        }
        if self.by_node:
            summary["by_node"] = {
                name: {"node": name} | fit.summary() for name, fit in self.by_node.items()
            }
        return summary


def fit_demand(demand: Demand, period: str | float | None = None, top: int = 20) -> DemandFit:
    """Fit the popularity of the most requested contents, and the laws of all.

    Args:
        demand: The requests. If they have nodes, the 20 busiest are also fitted one by one.
        period: The length of a period, as in `Demand.bin`. All nodes share it.
        top: How many contents to fit.

    Returns:
        The fits, whose `summary()` is what `femcache demand --json` prints.
    """
    binned = demand.bin(period, top)
    popularity = {}
    for column, name in enumerate(binned.ids):
        if demand.totals[column] > 0:
            counts = binned.counts[:, column]
            known = binned.observed[:, column]
            # Where a blank spoils every period with requests, the part that is there must do.
            known = known if counts[known].any() else ~binned.missing
            popularity[name] = fit_popularity(np.where(known, counts, np.nan), binned.totals)
    duration, by_node = _duration(demand, binned), {}
    for name in _busiest(demand):
        # A node was also watched in the periods in which only others had requests.
        part = fit_demand(demand.at_node(name), binned.period, top)
        by_node[name] = replace(part, rate=part.demand.requests / duration)
    laws = fit_zipf(demand.totals), fit_restaurant(demand.totals)
    rate = demand.requests / duration / max(len(demand.nodes), 1)
    return DemandFit(demand, binned, popularity, *laws, by_node, rate)


def _duration(demand: Demand, binned: Binned) -> float:
    """For how many periods the requests were recorded."""
    periods = float(len(binned.start))
    # Among few periods, it matters that the data cover only a part of the first and the last.
    if periods < ENOUGH and (span := np.ptp(demand.time)):
        covered = (span + np.diff(demand.time).max()) / binned.period
        periods = covered if covered < periods - 0.1 else periods  # months differ by as much
    quiet = np.all(demand.count == 1) and np.median(binned.totals[~binned.missing]) < _BUSY
    return float(periods if quiet else periods - binned.missing.sum())


def _busiest(demand: Demand) -> list[str]:
    if demand.node is None or not demand.nodes:
        return []
    totals = np.bincount(demand.node, demand.count)
    order = np.argsort(-totals, kind="stable")[:_MOST_NODES]
    return [demand.nodes[node] for node in order if totals[node] > 0]


def _extent(demand: Demand, rows: NDArray[np.bool_]) -> dict[str, Any]:
    """The bytes, users and nodes of some rows, as far as they were read."""
    extent: dict[str, Any] = {}
    if demand.size is not None:
        total = float(demand.size[rows] @ demand.count[rows])
        extent["bytes"] = int(total) if total.is_integer() else total
    for key, column in {"users": demand.user, "nodes": demand.node}.items():
        if column is not None:
            extent[key] = int(np.count_nonzero(np.bincount(column[rows])))
    return extent


def _known(fit: Any) -> dict[str, Any]:
    return {key: value if value == value else None for key, value in asdict(fit).items()}
