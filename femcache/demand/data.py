"""Demand as rows in time order, and as a table of periods by contents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femcache.demand.periods import (
    natural_period,
    period_index,
    period_length,
    period_name,
    period_start,
    refuse_strays,
)
from femcache.support.errors import InputError, suggest

_MOST_PERIODS, _MOST_CELLS = 1_000_000, 100_000_000
LARGEST_COUNT = 2.0**53  # above it, a float no longer counts by ones


@dataclass(frozen=True, eq=False)
class Binned:
    """Requests by period (rows) and content (columns). What was not observed counts as 0.

    Attributes:
        ids: The content of each column.
        start: When each period begins.
        period: The length of a period.
        dated: Whether times are Unix seconds.
        counts: The requests, by period and content.
        totals: Each period's requests for all contents, those left out of the table included.
        missing: The periods for which the source has no count at all, not even a zero.
        observed: Like `counts`: false in a missing period, and where a count was left blank.
    """

    ids: tuple[str, ...]
    start: NDArray[np.float64]
    period: float
    dated: bool
    counts: NDArray[Any]
    totals: NDArray[Any]
    missing: NDArray[np.bool_]
    observed: NDArray[np.bool_]

    @property
    def shares(self) -> NDArray[np.float64]:
        """Each content's part of its period's requests; NaN where that is not known."""
        known = self.observed & (self.totals > 0)[:, None]
        unknown = np.full(self.counts.shape, np.nan)
        return np.divide(self.counts, self.totals[:, None], out=unknown, where=known)


@dataclass(frozen=True, eq=False)
class Demand:
    """Requests, in rows: row i stands for `count[i]` requests for `ids[content[i]]` at `time[i]`.

    Rows are in time order, and equal times keep the order of their source. Get one from
    `read_demand`, a generator or `from_rows`.

    Attributes:
        ids: The contents, most requested first, and then by id.
        totals: The requests for each content.
        time: Each row's time: Unix seconds if `dated`, and else in the source's own unit.
        content: Each row's content, as an index of `ids`.
        count: Each row's requests. They are integers unless the source has fractions, and may be 0.
        dated: Whether the times are dates.
        region: Where each row's requests arose, from a generator that has regions.
        blanks: The times and the contents whose count the source left blank.
        source: Where the demand came from, for messages.
        reading: How the file was understood: its layout, columns and formats.
        skipped: How many entries of the file were left out, by reason.
        size: The size of each of a row's requests. It may be 0, and differ within a content.
        user: Who made each row's requests, as an index of `users`.
        users: The users' names.
        node: The cache that each row's requests came to, as an index of `nodes`.
        nodes: The caches' names.
    """

    ids: tuple[str, ...] = field(repr=False)
    totals: NDArray[Any]
    time: NDArray[np.float64]
    content: NDArray[np.int32]
    count: NDArray[Any]
    dated: bool = False
    region: NDArray[np.int32] | None = None
    blanks: tuple[ArrayLike, ArrayLike] = ((), ())
    source: str = "demand"
    reading: Mapping[str, str] = field(default_factory=dict)
    skipped: Mapping[str, int] = field(default_factory=dict)
    size: NDArray[np.float64] | None = None
    user: NDArray[np.int32] | None = None
    users: tuple[str, ...] = field(default=(), repr=False)
    node: NDArray[np.int32] | None = None
    nodes: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def from_rows(
        cls,
        ids: Sequence[str],
        time: ArrayLike,
        content: ArrayLike,
        count: ArrayLike = 1,
        *,
        region: ArrayLike | None = None,
        size: ArrayLike | None = None,
        user: ArrayLike | None = None,
        node: ArrayLike | None = None,
        **details: Any,
    ) -> Self:
        """Make a demand from arrays, whose rows may be in any order.

        Args:
            ids: The contents' names.
            time: Each row's time.
            content: Each row's content, as an index of `ids`.
            count: Each row's requests, or one number for all. NaN is a blank.
            region, size, user, node: One entry for each row, as in the attributes.
            **details: Other attributes, such as `dated`, `users` and `nodes`.

        Returns:
            The demand, with its rows and contents put in order.

        Example:
            Demand.from_rows(["news", "film"], time=[0, 1, 2], content=[0, 1, 0])
        """
        ranking = _alphabetical(ids)
        time, content = np.asarray(time, float), np.asarray(content, np.int32)
        count = np.broadcast_to(np.asarray(count, float), time.shape)
        blank = np.isnan(count)
        order = np.argsort(time, kind="stable")
        order = order[~blank[order]]
        count = count[order]
        totals = np.bincount(content[order], count, len(ids))
        if totals.sum() <= LARGEST_COUNT and np.array_equal(count, np.rint(count)):
            count, totals = count.astype(np.int64), totals.astype(np.int64)
        ranking = ranking[np.argsort(-totals[ranking], kind="stable")]
        rank = np.empty(len(ids), np.int32)
        rank[ranking] = np.arange(len(ids))

        def ordered(column: ArrayLike | None, kind: type) -> NDArray[Any] | None:
            return None if column is None else np.asarray(column, kind)[order]

        return cls(
            ids=tuple(map(ids.__getitem__, ranking)),
            totals=totals[ranking],
            time=time[order],
            content=rank[content[order]],
            count=count,
            region=ordered(region, np.int32),
            size=ordered(size, float),
            user=ordered(user, np.int32),
            node=ordered(node, np.int32),
            blanks=(time[blank], rank[content[blank]]),
            **details,
        )

    @cached_property
    def requests(self) -> int | float:
        """The requests for all contents."""
        return self.totals.sum().item()

    def at_node(self, name: str) -> Self:
        """Pick out the requests that came to one cache.

        Args:
            name: One of `nodes`.

        Returns:
            Its demand, with the contents ranked anew.
        """
        if self.node is None or name not in self.nodes:
            known = suggest(name, self.nodes) if self.nodes else "Read the demand with a node."
            raise InputError(f"{self.source}: no node is named {name!r}. {known}")
        rows = np.flatnonzero(self.node == self.nodes.index(name))
        used, content = np.unique(self.content[rows], return_inverse=True)
        part = self.from_rows(
            [self.ids[index] for index in used],
            self.time[rows],
            content,
            self.count[rows],
            size=None if self.size is None else self.size[rows],
            user=None if self.user is None else self.user[rows],
            users=self.users,
            dated=self.dated,
            source=f"{self.source}, node {name}",
            reading=self.reading,
        )
        rank = np.full(len(self.ids), -1, np.int32)
        rank[self.content[rows]] = part.content  # the rows were in order already
        # A blank does not know its node, and so is a blank at each.
        times, ranks = np.asarray(self.blanks[0]), rank[np.asarray(self.blanks[1], int)]
        return replace(part, blanks=(times[ranks >= 0], ranks[ranks >= 0]))

    def bin(self, period: str | float | None = None, top: int | None = None) -> Binned:
        """Count the requests in each period.

        Args:
            period: Like "15min", "6h", "1d", "2w" or "1mo", or a number in the unit of `time`. The
                default is a table's own spacing, or for a log a round length that gives 50 periods
                or more.
            top: Keep only this many of the most requested contents.

        Returns:
            The table of counts.
        """
        if top is not None and top < 1:
            raise InputError(f"top = {top}: keep at least one content.")
        dated, ids = self.dated, self.ids[:top]
        blank_time, blank_content = np.asarray(self.blanks[0]), np.asarray(self.blanks[1], int)
        if period is None:
            times = np.sort(np.concatenate([self.time, blank_time]))
            refuse_strays(times, dated, self.source)
            length = natural_period(times, dated, single=bool(np.all(self.count == 1)))
        else:
            length = period_length(period, dated)
        ends = np.concatenate([self.time[[0, -1]], blank_time])
        with np.errstate(over="ignore", invalid="ignore"):
            first, last = period_index(np.array([ends.min(), ends.max()]), length, dated)
            size = last - first + 1
        if not (size <= _MOST_PERIODS and size * len(ids) <= _MOST_CELLS):
            raise InputError(
                f"{self.source}: a period of {period_name(length, dated)} gives a table of "
                f"{np.nan_to_num(size, nan=np.inf):.3g} periods by {len(ids):,} contents, beyond "
                f"the limit of {_MOST_PERIODS:,} periods and {_MOST_CELLS:,} cells. "
                "Choose a longer --period, or fewer contents."
            )
        periods = int(size)
        slot = (period_index(self.time, length, dated) - first).astype(int)
        kept = self.content < len(ids)
        counts = np.zeros((periods, len(ids)), self.count.dtype)
        np.add.at(counts, (slot[kept], self.content[kept]), self.count[kept])
        missing = np.bincount(slot, minlength=periods) == 0
        observed = np.repeat(~missing[:, None], len(ids), axis=1)
        kept = blank_content < len(ids)
        blank_slot = (period_index(blank_time[kept], length, dated) - first).astype(int)
        observed[blank_slot, blank_content[kept]] = False
        return Binned(
            ids=ids,
            start=period_start(first + np.arange(periods), length, dated),
            period=length,
            dated=dated,
            counts=counts,
            totals=np.bincount(slot, self.count, periods).astype(self.count.dtype),
            missing=missing,
            observed=observed,
        )


def _alphabetical(ids: Sequence[str]) -> NDArray[np.intp]:
    """The order of the ids. The millions of short ones in a trace sort in less memory as bytes."""
    if max(map(len, ids), default=0) <= 24 and all(map(str.isascii, ids)):
        return np.argsort(np.array(ids, np.bytes_), kind="stable")
    return np.array(sorted(range(len(ids)), key=ids.__getitem__), np.intp)
