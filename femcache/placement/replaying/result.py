"""What a replay measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Replay:
    """What each policy served and paid in each period, without the warm-up.

    Attributes:
        requests: The requests of each period.
        policies: For each policy, sums by period: cost, hits, local, neighbour, cloud, delay,
            load, downloaded and traffic. Where sizes are given, also bytes and byte_hits.
        details: The setting, the number of `games` played, and whether they all `converged`.
    """

    requests: np.ndarray
    policies: dict[str, dict[str, np.ndarray]]
    details: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        """Add up the periods.

        Returns:
            What `femcache replay --json` prints.
        """
        requests = _total(self.requests)
        policies = {}
        for name, columns in self.policies.items():
            totals = {key: _total(column) for key, column in columns.items()}
            policies[name] = totals | {
                "hit_ratio": totals["hits"] / requests,
                "cost_per_request": totals["cost"] / requests,
            }
            if "bytes" in totals:
                policies[name]["byte_hit_ratio"] = totals["byte_hits"] / (totals["bytes"] or 1)
        return {
            "requests": requests,
            "periods": len(self.requests),
            **self.details,
            "policies": policies,
        }


def summarise(results: Sequence[Replay]) -> dict[str, Any]:
    """The summary of one replay, or of a curve: replays of one demand at several capacities."""
    curve = [result.summary() for result in results]
    if len(curve) == 1:
        return curve[0]
    return {
        **{key: curve[0][key] for key in ("requests", "contents", "nodes", "reading", "skipped")},
        "converged": all(point["converged"] for point in curve),
        "capacities": [point["capacity"] for point in curve],
        "curve": curve,
    }


def _total(column: np.ndarray) -> int | float:
    """The sum; an integer where it counts whole things."""
    total = float(column.sum())
    return int(total) if total.is_integer() and total < 2**53 else total
