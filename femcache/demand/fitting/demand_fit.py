"""Every fit of one demand, and the document that reports them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from femcache.demand.data import Binned, Demand
from femcache.demand.fitting.laws import RestaurantFit, ZipfFit, fit_restaurant, fit_zipf
from femcache.demand.fitting.popularity import NOTES, PopularityFit, fit_popularity
from femcache.demand.periods import period_name


@dataclass(frozen=True, eq=False)
class DemandFit:
    demand: Demand
    binned: Binned
    popularity: dict[str, PopularityFit]
    """By id, the most requested first. Contents without requests have no fit."""
    zipf: ZipfFit | None
    restaurant: RestaurantFit | None

    def summary(self) -> dict[str, Any]:
        """The contents of fit.json, with None for what is not known."""
        demand, binned = self.demand, self.binned
        notes = {note for fit in self.popularity.values() for note in fit.notes}
        return {
            "requests": demand.requests,
            "contents": len(demand.ids),
            "reading": dict(demand.reading),
            "skipped": dict(demand.skipped),
            "first": _moment(demand.time[0], demand.dated),
            "last": _moment(demand.time[-1], demand.dated),
            "period": period_name(binned.period, binned.dated),
            "periods": len(binned.start),
            "missing_periods": int(binned.missing.sum()),
            "zero_periods": int(np.sum((binned.totals == 0) & ~binned.missing)),
            "zipf": self.zipf and _known(self.zipf),
            "restaurant": self.restaurant and _known(self.restaurant),
            "notes": {note: meaning for note, meaning in NOTES.items() if note in notes},
            "fits": [
                {"id": name, "requests": total.item(), **_known(fit), "popularity": fit.table()}
                for (name, fit), total in zip(self.popularity.items(), demand.totals, strict=False)
            ],
        }


def fit_demand(demand: Demand, period: str | float | None = None, top: int = 20) -> DemandFit:
    """Fit the popularity of the `top` contents, binned by `period`, and the laws of all."""
    binned = demand.bin(period, top)
    popularity = {}
    for column, name in enumerate(binned.ids):
        if demand.totals[column] > 0:
            counts = binned.counts[:, column]
            known = binned.observed[:, column]
            # Where a blank spoils every period with requests, the part that is there must do.
            known = known if counts[known].any() else ~binned.missing
            popularity[name] = fit_popularity(np.where(known, counts, np.nan), binned.totals)
    return DemandFit(
        demand, binned, popularity, fit_zipf(demand.totals), fit_restaurant(demand.totals)
    )


def _known(fit: Any) -> dict[str, Any]:
    return {key: value if value == value else None for key, value in asdict(fit).items()}


def _moment(time: float, dated: bool) -> str | float:
    return f"{np.datetime64(int(time // 1), 's')}Z" if dated else float(time)
