"""From a solved catalogue to the two-tier equilibrium.

Each content of a Zipf library plays the mean-field game of the example fran-2d. Its popularity
starts at the share of a random rank and reverts to that of its own. At each time, the population's
mean popularities are the request probabilities of the network in tiers-paper, with smaller caches
and a higher rate. The mean-field storage, scaled to the cache, is scored as tier 2's probabilities.
"""

import numpy as np

import femcache
from femcache.demand import zipf_shares
from femcache.games.tiers import compare
from femcache.report import figure, plot_probabilities, plot_success

options = femcache.script_parser(__file__, __doc__).parse_args()
contents, cells, caches = (4, 16, (2, 1)) if options.small else (20, 48, (6, 4))
shares = zipf_shares(contents, 0.8)
starts = np.random.default_rng(0).permutation(shares)


def content(rank: int, start: float, mean: float) -> dict[str, object]:
    top = min(2 * max(start, mean), 1.0)
    popularity = {
        "range": [0.0, top],
        "mean": mean,
        "reversion": 2.0,
        "volatility": 0.2 * mean,
        "initial": {"mean": start, "std": 2.5 * top / cells},
        "cells": cells,
    }
    return {"id": str(rank), "popularity": popularity}


changes = {
    "catalogue.contents": list(map(content, range(1, contents + 1), starts, shares)),
    "model.requests": float(contents),
    "states.storage.cells": 2 * cells,
}
catalogue = femcache.solve("fran-2d", options.output / "catalogue", overrides=changes, force=True)

if femcache.is_first_process():
    times = np.linspace(0, 1, 3 if options.small else 11)
    network = {
        "popularity": {"catalogue": str(catalogue.path), "times": times},
        "tiers.0.cache": caches[0],
        "tiers.1.cache": caches[1],
        "network.rate": 35e4,
    }
    comparisons = compare("tiers-paper", network)
    names = ("joint", "nash", "mean_field", "most_popular", "uniform")
    designs = [{name: each.designs[name] for name in names} for each in comparisons]
    with figure(options.output / "catalogue_to_tiers", columns=2) as (left, right):
        plot_success(left, times, designs, "time")
        plot_probabilities(right, {name: designs[-1][name] for name in ("nash", "mean_field")})
        right.set_title("at the horizon")
    rows = [
        [
            each.time,
            *(each.designs[name].success for name in names),
            each.summary["price_of_anarchy"],
        ]
        for each in comparisons
    ]
    femcache.print_table(["time", *names, "price of anarchy"], rows)
