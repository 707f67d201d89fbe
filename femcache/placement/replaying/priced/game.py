"""What a copy is worth: by a stationary game over popularity and storage, or by a plain rule.

Costs are counted in misses. A node pays a price for the room that a content takes, and time is
measured so that this price is 1. A popularity x of 1 then just pays for its room, whatever the
library, the capacity or the content's size, and one game serves them all.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from femcache.case import read_case
from femcache.case.states import Reverting
from femcache.case.tables import parameter
from femcache.models import Array, ControlCost, Crowd, Model, State
from femcache.models.base import NOBODY
from femcache.placement.replaying.fog_model import WarmSolve

_CELLS = 256
_RAREST, _BUSIEST = 0.01, 50.0  # popularities; the latter grows with the cost of a download
_RUSH = 2.0  # the extra cost of outrunning the requests, which is more than that could ever gain


class Valuation(NamedTuple):
    download: float
    """The cost of storing a content, in misses."""
    patience: float
    """The time that a download is given to repay itself, in requests for the marginal content."""
    threshold: float = 1.0
    """The popularity at which a copy is worth nothing. The marginal content is taken to have it."""
    rates: np.ndarray = np.zeros(0)
    """Rising popularities, or none if a copy is worth the requests expected within the horizon."""
    worths: np.ndarray = np.zeros(0)


@functools.lru_cache(maxsize=16)
def game_valuation(download: float, solve: WarmSolve) -> tuple[Valuation, bool]:
    """Read the worth of a copy from the game's value. Also say whether the game converged."""
    busiest = _BUSIEST * (1 + download)
    case = {
        "model": {"name": f"{__name__}:Renting", "download": download, "busiest": busiest},
        "time": {"stationary": True, "discount": 0.1},
        "states": {
            "channel": {"value": 1.0},
            "popularity": {
                "range": [math.log(_RAREST), math.log(busiest)],
                "mean": math.log(0.1),
                "reversion": 2.0,
                "volatility": 1.0,
                "initial": {"mean": 0.0, "std": 1.0},
                "cells": _CELLS,
            },
            "storage": {"initial": {"mean": 0.5, "std": 1.0}, "cells": 4},  # the value is linear
        },
        "solver": {"estimate_error": False, "check_stability": False},
    }
    solution = solve(read_case(case), start=None)
    # The walls flatten the value, so it is read at a distance from them.
    rates = np.geomspace(4 * _RAREST, busiest / 2, _CELLS)
    empty, full = solution.value(0.0, popularity=np.log(rates), storage=[[0.0], [1.0]])
    worths = np.maximum.accumulate(empty - full)
    keeping, fetching = np.interp([0.0, download], worths, rates)
    # Over this time, the popularity between the two thresholds would earn one download.
    patience = download * keeping / max(fetching - keeping, keeping)
    valuation = Valuation(download, float(patience), float(keeping), rates, worths)
    return valuation, bool(solution.summary["converged"])


class Turnover(ControlCost):
    """price · c to store and nothing to drop, at speeds up to `storing` and `dropping`."""

    @staticmethod
    def cost(control: Any, price: Any, storing: Any, dropping: Any) -> Any:
        haste = np.maximum(control - storing, 0.0) + np.maximum(-control - dropping, 0.0)
        return price * np.maximum(control, 0.0) + _RUSH * haste

    @staticmethod
    def minimiser(slope: Any, price: Any, storing: Any, dropping: Any) -> Any:
        up = storing * (slope < -price) + 1e100 * (slope < -price - _RUSH)
        return up - dropping * (slope > 0) - 1e100 * (slope > _RUSH)


class Renting(Model):
    """A content that pays rent for its room. Storage is the chance that the node holds it.

    The axis of popularity holds ln x, where dx = reversion (mean − x) dt + volatility √x dW.
    That is the limit of requests that excite further requests.
    """

    download: float = parameter("Cost of storing the content.", "misses", ge=0)
    busiest: float = parameter("The greatest popularity.", "1/time", gt=0)
    eviction: float = parameter("Rate at which an unwanted copy leaves.", "1/time", default=4.0)

    def popularity_motion(self, popularity: Array, axis: Reverting) -> tuple[Array, Array]:
        x = np.exp(popularity)
        drift = axis.reversion * (np.exp(axis.mean) - x) - axis.volatility**2 / 2
        return drift / x, axis.volatility / np.sqrt(x)

    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        return 0.0, 1.0

    def control_range(self) -> tuple[Array, Array]:
        return -self.eviction, self.busiest

    def control_cost(self, state: State, crowd: Crowd) -> Turnover:
        # Each miss is a chance to store the content.
        return Turnover(self.download, _misses(state), self.eviction * state.storage)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        return {"misses": _misses(state), "rent": state.storage}


def _misses(state: State) -> Array:
    return np.exp(state.popularity) * (1 - state.storage)
