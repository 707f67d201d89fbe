"""Cutting a box of vertices into one block for each rank."""

import functools
import math
from typing import NamedTuple

import numpy as np

GHOST_LAYERS = 2
"""What a limited gradient reaches. No block is thinner, so ghosts come from its neighbours."""

_IDLING = 1.1  # times as fast as all ranks must some of them be, for the rest to stay idle
_LAST_AXIS = 3  # times the layers that cross a cut of another axis, as it carries the transport


class Blocks(NamedTuple):
    """The vertices along each axis, and the number of even parts that they are cut into."""

    sizes: tuple[int, ...]
    parts: tuple[int, ...]

    @property
    def ranks(self) -> int:
        return math.prod(self.parts)

    @property
    def largest(self) -> tuple[int, ...]:
        """The vertices of the largest block along each axis."""
        return tuple(-(-size // part) for size, part in zip(self.sizes, self.parts, strict=True))

    @property
    def owned(self) -> int:
        return math.prod(self.largest)

    @property
    def ghosts(self) -> int:
        """The most vertices of other blocks that the stencils along all axes reach from one."""
        return int(_ghosts(np.array([self.largest]), np.array([self.parts])).sum())

    def starts(self, axis: int) -> np.ndarray:
        """Where each part of an axis begins, and where the last ends."""
        return np.arange(self.parts[axis] + 1) * self.sizes[axis] // self.parts[axis]


@functools.lru_cache(64)
def cut(sizes: tuple[int, ...], ranks: int, whole: int = 0) -> Blocks:
    """The blocks, for up to so many ranks, whose largest has the least work.

    Ranks stay idle only where that gives a much smaller block with its ghosts. Among equals, cuts
    go across the later axes, whose layers are contiguous in memory.

    Args:
        whole: So many of the first axes are not cut.
    """
    parts = np.ones((1, 0), int)
    for axis, size in enumerate(sizes):
        room = max(size // GHOST_LAYERS, 1) if axis >= whole else 1
        most = np.minimum(ranks // parts.prod(axis=1), room)
        if axis < len(sizes) - 1:  # every count up to the most; the last axis takes what is left
            parts = parts.repeat(most, axis=0)
            most = 1 + np.arange(most.sum()) - (most.cumsum() - most).repeat(most)
        parts = np.column_stack([parts, most])
    largest = -(-np.array(sizes) // parts)
    owned, ghosts, used = largest.prod(axis=1), _ghosts(largest, parts), parts.prod(axis=1)
    held = owned + ghosts.sum(axis=1)
    if (busy := int(used[np.argmin(held * np.where(used < ranks, _IDLING, 1.0))])) < ranks:
        return cut(sizes, busy, whole)
    work = owned + ghosts[:, :-1].sum(axis=1) + _LAST_AXIS * ghosts[:, -1]
    return Blocks(sizes, tuple(parts[np.argmin(np.where(used < ranks, np.inf, work))].tolist()))


def _ghosts(largest: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Those along each axis, for each row of blocks."""
    faces = largest.prod(axis=1, keepdims=True) // largest
    return np.asarray(GHOST_LAYERS * np.minimum(parts - 1, 2) * faces)
