"""Where the search for a price stands, and its checkpoint."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from femcache.results.format import FORMAT
from femcache.runs.capacity.ascent import Ascent
from femcache.runs.capacity.periods import Periods
from femcache.runs.storing.archive import load_archive, save_archive


@dataclass
class State:
    """All but the contents' own searches, which lie in files of their own."""

    ascent: Ascent
    depth: int
    """As in `Tenant`."""
    margins: np.ndarray
    """By how much the mean of each period must stay below the capacity, so that its peak does."""
    best: np.ndarray
    """The charges with the least residual on these meshes."""
    sizes: list[dict[str, int]]
    """What `solver.accuracy` and the `halvings` have chosen for each problem."""
    least: float = np.inf
    """The residual of `best`, as a share of the capacity."""
    excess: float = np.inf
    """Its largest overshoot, likewise."""
    unused: float = 0.0
    """What it charges for the difference between the capacity and the space that is taken."""
    stalled: int = 0
    """Rounds since the residual last fell noticeably."""
    rounds: int = 0
    """On all meshes."""
    tried: int = 0
    """On these."""
    failures: int = 0
    """Those of them in which a content's own search failed."""
    halvings: int = 0
    """Of the time steps, since storage peaked above the capacity within a period."""
    cleared: bool = False
    """Whether the search is over, and has found the price."""

    def forget(self) -> None:
        """Go back to the best charges, and forget their excess."""
        self.ascent.trial, self.ascent.base = self.best, None
        self.least, self.stalled = np.inf, 0

    def reopen(self) -> None:
        """Also renew the patience."""
        self.forget()
        self.tried, self.failures, self.cleared = 0, 0, False

    def move(self, before: Periods, after: Periods) -> None:
        """Reopen with other periods, keeping what is known of the response."""
        ascent, self.best = self.ascent, after.recharged(before, self.best).clip(0)
        self.margins, shape = 0 * self.best, (-1, len(self.best))
        ascent.moves = np.reshape([after.recharged(before, row) for row in ascent.moves], shape)
        falls = [np.interp(after.times, before.times, row) for row in ascent.falls]
        ascent.falls = np.reshape(falls, shape)
        self.reopen()


def save_state(path: Path, digest: str, state: State) -> None:
    """Replace a catalogue's checkpoint in one step."""
    items: dict[str, Any] = {"format": FORMAT, "case_hash": digest}
    items |= {f"ascent.{name}": item for name, item in vars(state.ascent).items()}
    items |= {f"price.{name}": item for name, item in vars(state).items() if name != "ascent"}
    arrays = {name: items.pop(name) for name in list(items) if isinstance(items[name], np.ndarray)}
    save_archive(path, items, arrays)


def load_state(path: Path) -> State | None:
    """The saved state, if there is one."""
    header, arrays = load_archive(path)
    parts: dict[str, dict[str, Any]] = {"ascent": {}, "price": {}}
    for key, item in (header | arrays).items():
        owner, _, name = key.partition(".")
        parts.get(owner, {})[name] = item
    return State(Ascent(**parts["ascent"]), **parts["price"]) if parts["price"] else None
