"""What a replay measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Replay:
    """Sums for each period. `summary` gives the totals."""

    requests: np.ndarray
    policies: dict[str, dict[str, np.ndarray]]
    """By policy: cost, hits, local, neighbour, cloud, delay, load, downloaded and traffic."""
    details: dict[str, Any]
    """The setting, the number of `games` that were played, and whether they all `converged`."""

    def summary(self) -> dict[str, Any]:
        """What `femcache replay --json` prints."""
        requests = _total(self.requests)
        policies = {}
        for name, columns in self.policies.items():
            totals = {key: _total(column) for key, column in columns.items()}
            policies[name] = totals | {
                "hit_ratio": totals["hits"] / requests,
                "cost_per_request": totals["cost"] / requests,
            }
        return {
            "requests": requests,
            "periods": len(self.requests),
            **self.details,
            "policies": policies,
        }


def _total(column: np.ndarray) -> int | float:
    """The sum; an integer where it counts whole things."""
    total = float(column.sum())
    return int(total) if total.is_integer() and total < 2**53 else total
