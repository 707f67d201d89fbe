"""What a replay measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from femcache.support.errors import InputError, suggest
from femcache.support.text import card, counted, row, table

_SHOWN = ("hit_ratio", "byte_hit_ratio", "cost_per_request")
_TABLES = ("totals", "periods")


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

    def to_dataframe(self, table: str = "totals") -> pd.DataFrame:
        """One of the replay's tables, for pandas.

        Args:
            table: "totals" has a row for each policy, and "periods" for each policy and period.

        Returns:
            A new data frame, whose first index is the policy.
        """
        if table not in _TABLES:
            raise InputError(f"there is no table {table!r}. {suggest(str(table), _TABLES)}")
        if table == "totals":
            totals = pd.DataFrame.from_dict(self.summary()["policies"], orient="index")
            totals.insert(0, "requests", _total(self.requests))
            return totals.rename_axis("policy")
        sums = {k: pd.DataFrame({"requests": self.requests} | v) for k, v in self.policies.items()}
        return pd.concat(sums, names=["policy", "period"])

    def __repr__(self) -> str:
        rows = self.summary()["policies"].items()
        ratios = ", ".join(f"{name} {totals['hit_ratio']:.4f}" for name, totals in rows)
        return f"<{self._title()}: hit ratio of {ratios}>"

    def _repr_html_(self) -> str:
        policies = self.summary()["policies"]
        keys = [key for key in _SHOWN if all(key in totals for totals in policies.values())]
        rows = (row([name, *map(totals.get, keys)]) for name, totals in policies.items())
        header = ["policy", *(key.replace("_", " ") for key in keys)]
        return card(self._title(), table(header, rows))

    def _title(self) -> str:
        title = f"Replay of {counted(round(self.requests.sum()), 'request')}"
        if {"nodes", "capacity"} <= self.details.keys():
            nodes, capacity = self.details["nodes"], self.details["capacity"]
            title += f" at {counted(nodes, 'node')} of capacity {capacity:,.12g}"
        return title if self.details.get("converged", True) else f"{title}, NOT CONVERGED"


def _total(column: np.ndarray) -> int | float:
    """The sum; an integer where it counts whole things."""
    total = float(column.sum())
    return int(total) if total.is_integer() and total < 2**53 else total
