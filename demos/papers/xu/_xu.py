"""What the demos of Xu et al. share.

The slides give 300 providers, 20 contents, the price slopes and the initial density. The rest is
the example pricing-1d, with 4 requests for the average content to a provider in an epoch.
"""

import sys
from typing import Any

import numpy as np

import femcache
from femcache import games
from femcache.demand import read_demand, zipf_requests

MARKERS = "osD^vPx"


class Setting:
    """The market that the command line asks for."""

    def __init__(self, script: str, description: str | None) -> None:
        parser = femcache.script_parser(script, description)
        parser.add_argument("--youtube", metavar="FILE", help="a CSV file of trending videos")
        parser.add_argument("--categories", action="store_true", help="trade its categories")
        options = parser.parse_args()
        self.small, self.output = options.small, options.output
        epochs, contents = (1, 3) if self.small else (3, 20)
        if options.youtube:
            try:
                self.demand = _views(options.youtube, options.categories, epochs, contents)
            except femcache.InputError as error:
                print(f"error: {error}", file=sys.stderr)
                sys.exit(2)
        else:
            requests = zipf_requests(contents=contents, periods=epochs, requests=10_000, drift=0.1)
            self.demand = requests.bin(1.0).counts
        self.contents = self.demand.shape[1]
        self.timeliness = np.random.default_rng(0).uniform(1.5, 2.5, self.contents)
        self.case = femcache.read_case(
            "pricing-1d",
            {
                "model.requests": 4.0 * self.contents,
                "states.storage.cells": 32 if self.small else 64,
                "solver.estimate_error": not self.small,
            },
        )
        print(f"{self.contents} contents over {len(self.demand)} epochs")

    def run(self, strategy: games.Strategy, providers: int = 300, **model: Any) -> games.Ledger:
        case = self.case.updated({f"model.{key}": value for key, value in model.items()})
        shared = {"timeliness": self.timeliness, "steps": 10 if self.small else 50}
        return games.run_market(case, self.demand, strategy, providers=providers, **shared)

    def strategies(self) -> dict[str, games.Strategy]:
        """The five of the slides, and the limit of MPC and RR, which the market has room for."""
        half = (self.contents + 1) // 2
        return {
            "MFG-CP": games.mean_field(femcache.solve),
            "MFG": games.mean_field(femcache.solve, sharing=False),
            # The best of the weights that xu_policies.py tries on generated demand.
            "UDCS": games.ultra_dense(femcache.solve, terminal_weight=128.0),
            f"MPC of {half}": games.most_popular(half),
            f"RR of {half}": games.random_replacement(half),
            "cache all": games.most_popular(self.contents),
        }


def _views(path: str, categories: bool, days: int, contents: int) -> np.ndarray:
    """The most watched contents' views on each of the first days that have any."""
    demand = read_demand(
        path,
        time="trending_date",
        time_format="ydm",
        content="video_id",
        count="views",
        cumulative=True,
        group="category_id" if categories else None,
    )
    counts = demand.bin("1d").counts
    counts = counts[counts.any(axis=1)][:days]
    return counts[:, np.argsort(-counts.sum(axis=0), kind="stable")[:contents]]
