"""Running totals: taking their rises, and noticing them where nobody said so."""

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.entries import Entries


def _consecutive(entries: Entries) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each pair of a counter's consecutive readings, as the earlier entries and the later."""
    columns = entries.columns
    # Each node and each user has a counter of its own for a content.
    keys = [columns[role] for role in ("content", "node", "user") if role in columns]
    order = np.flatnonzero(entries.kept & ~np.isnan(columns["count"]))
    order = order[np.lexsort([key[order] for key in (columns["time"], *keys)])]
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return order[:-1][same], order[1:][same]


def take_rises(entries: Entries) -> None:
    """Replace counters by their rises, and drop the first reading of each."""
    time, count = entries.columns["time"], entries.columns["count"]
    earlier, later = _consecutive(entries)
    rise = count[later] - count[earlier]
    if clashes := np.count_nonzero((time[later] == time[earlier]) & (rise != 0)):
        entries.notes.append(
            f"{clashes:,} times a counter has two values at one time; took them in file order. "
            "--content should name what each counter counts, and --group its category."
        )
    first = ~np.isnan(count)
    first[later] = False
    entries.remove("first reading of a counter", first)
    count[later] = rise
    entries.record("counter fell", count < 0)
    count.clip(0, out=count)


def notice_counters(entries: Entries) -> None:
    earlier, later = _consecutive(entries)
    rise = entries.columns["count"][later] - entries.columns["count"][earlier]
    if np.sum(rise > 0) >= 20 + 50 * np.sum(rise < 0):
        entries.notes.append(
            "the counts hardly ever fall. If they are running totals, give --cumulative."
        )
