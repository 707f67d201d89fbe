"""A solved catalogue."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.price import Price
from femcache.case.tables import validate
from femcache.case.wording import model_name
from femcache.errors import InputError
from femcache.results.fields import inside
from femcache.results.format import MANIFEST, Stored, damaged, read_manifest
from femcache.results.solution import Solution
from femcache.results.views.answer import brief
from femcache.results.views.cards import catalogue_card
from femcache.text import counted, visible

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_OPEN_RESULTS = 128  # each holds six files open


class Catalogue(Stored, Mapping[str, Solution]):
    """The solved contents by id, in the case's order. Equal contents share one `Solution`.

    Attributes:
        path: The result's folder.
        case: The case that was solved, with its defaults filled in.
        summary: What `summary.json` holds: totals, and each content's own under "by_content".
        provenance: Versions, ranks, date and the hash of the case.
        warnings: What the solve warned about, as text.
        skipped: The ids that were not solved, being neither stored nor requested.
    """

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        if "contents" not in manifest:
            raise damaged(path / MANIFEST)
        folders = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        self.skipped = tuple(name for name, folder in folders.items() if folder is None)
        self._folders = {name: path / folder for name, folder in folders.items() if folder}
        self._open = functools.lru_cache(_OPEN_RESULTS)(lambda at: Solution(at, read_manifest(at)))
        self._sizes = {entry["id"]: entry.get("size") for entry in manifest["contents"]}
        price = manifest.get("price")
        self._price = validate(Price, price, path / MANIFEST, "price") if price else None

    def __getitem__(self, content: str) -> Solution:
        return self._open(self._folders[content])

    def __contains__(self, content: object) -> bool:
        return content in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        subject = f"{counted(len(self), 'content')} of {model_name(self.case)}"
        return visible(f"<Catalogue with {subject}: {brief(self.summary)}; in {self._folder}>")

    def _repr_html_(self) -> str:
        return catalogue_card(self)

    def plot(self, name: str = "overview") -> "Figure":
        """Draw one of the report's figures across the contents.

        Args:
            name: "overview" has each content's cost, mean storage and mean control. Under
                `catalogue.capacity`, "capacity" has the price and who holds the space.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from femcache.report.plots.sheets import draw

        return draw(self, name)

    def to_dataframe(self, table: str = "summary") -> "pd.DataFrame":
        """A table of all solved contents, for pandas.

        Args:
            table: "summary" has a row for each content. The tables of `Solution.to_dataframe`
                are stacked.

        Returns:
            A new data frame, whose first index is the content's id.
        """
        from femcache.results.views.frames import catalogue_frame

        return catalogue_frame(self, table)

    def to_xarray(self, **points: ArrayLike) -> "xr.Dataset":
        """The fields of all solved contents, with named axes. This needs the extra `xarray`.

        Args:
            **points: Places along each axis to interpolate at. Contents whose meshes differ need
                them.

        Returns:
            What `Solution.to_xarray` gives, with "content" as the first dimension.
        """
        from femcache.results.views.dataset import catalogue_dataset

        return catalogue_dataset(self, points)

    def price(self, time: ArrayLike) -> Any:
        """The price of a unit of space for a unit of time, under `catalogue.capacity`.

        A payment at the horizon is not in it; see `price.final` in a content's `case`.

        Args:
            time: One or several times.

        Returns:
            The price then, in money of that time.
        """
        return self._require_price().at(self._when(time))[()]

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
        times = self._when(time)
        return {name: self._sizes[name] * mean_storage(self[name], times) for name in self}

    def _require_price(self) -> Price:
        if self._price is None:
            raise InputError(f"{self.path} has no capacity. Solve with catalogue.capacity set.")
        return self._price

    def _when(self, time: ArrayLike) -> np.ndarray:
        return inside("time", time, 0.0, self.case.time.horizon, self.case.time.stationary)


def mean_storage(solution: Solution, times: np.ndarray) -> np.ndarray:
    """A content's mean storage at any times, from every step rather than from the stored fields."""
    case, aggregates = solution.case, solution.aggregates()
    known, means = aggregates["time"], aggregates["storage"]
    if case.method != "galerkin" and not case.time.stationary:
        # Noise acts between the two steps of a pair, so only their mean is of second order.
        known, means = (row.reshape(-1, 2).mean(axis=1) for row in (known, means))
    if solution.times[0] == 0:
        known, means = np.append(0.0, known), np.append(solution.mean("storage", 0.0), means)
    last = solution.summary["storage_mean_final"]
    return np.asarray(np.interp(times, np.append(known, case.time.horizon), np.append(means, last)))
