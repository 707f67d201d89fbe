"""A solved catalogue."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.catalogue import Price
from femcache.case.tables import validate
from femcache.results.fields import StoredFields, within_horizon
from femcache.results.format import MANIFEST, Stored, damaged, read_manifest
from femcache.support.errors import InputError

_OPEN_RESULTS = 128  # each holds six files open


class StoredContents[Content: StoredFields](Stored, Mapping[str, Content]):
    """The numbers of a `Catalogue`, which adds figures and tables, and describes the rest."""

    def __init__(self, path: Path, manifest: dict[str, Any], kind: Callable[..., Content]) -> None:
        super().__init__(path, manifest)
        if "contents" not in manifest:
            raise damaged(path / MANIFEST)
        folders = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        self.skipped = tuple(name for name, folder in folders.items() if folder is None)
        self._folders = {name: path / folder for name, folder in folders.items() if folder}
        self._open = functools.lru_cache(_OPEN_RESULTS)(lambda at: kind(at, read_manifest(at)))
        self._sizes = {entry["id"]: entry.get("size") for entry in manifest["contents"]}
        price = manifest.get("price")
        self._price = validate(Price, price, path / MANIFEST, "price") if price else None

    def __getitem__(self, content: str) -> Content:
        return self._open(self._folders[content])

    def __contains__(self, content: object) -> bool:
        return content in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def price(self, time: ArrayLike) -> Any:
        """The price of a unit of space for a unit of time, under `catalogue.capacity`.

        A payment at the horizon is not in it; see `price.final` in a content's `case`.

        Args:
            time: One or several times.

        Returns:
            The price then, in money of that time.
        """
        return self._require_price().at(within_horizon(self, time))[()]

    def holdings(self, time: ArrayLike) -> dict[str, Any]:
        """The space that each content takes of `catalogue.capacity`: size times mean storage.

        Args:
            time: One or several times.

        Returns:
            The space then, by id.

        Example:
            free = catalogue.case.catalogue.capacity - sum(catalogue.holdings(0.5).values())
        """
        self._require_price()
        times = within_horizon(self, time)
        return {name: self._sizes[name] * mean_storage(self[name], times) for name in self}

    def _require_price(self) -> Price:
        if self._price is None:
            raise InputError(f"{self.path} has no capacity. Solve with catalogue.capacity set.")
        return self._price


def mean_storage(solution: StoredFields, times: np.ndarray) -> np.ndarray:
    """A content's mean storage at any times, from every step rather than from the stored fields."""
    case, aggregates = solution.case, solution.aggregates()
    known, means = aggregates["time"], aggregates["storage"]
    paired = solution._format < 3 and "control" in solution._fields and case.method != "galerkin"
    if paired and not case.time.stationary:
        # Noise acted between the two steps of a pair, so only their mean is of second order.
        known, means = (row.reshape(-1, 2).mean(axis=1) for row in (known, means))
    if solution.times[0] == 0:
        known, means = np.append(0.0, known), np.append(solution.mean("storage", 0.0), means)
    last = solution.summary["storage_mean_final"]
    return np.asarray(np.interp(times, np.append(known, case.time.horizon), np.append(means, last)))
