"""Cutting a box of vertices into one block for each rank."""

import functools
import math
from typing import NamedTuple

import numpy as np

GHOST_LAYERS = 2
"""What a limited gradient reaches. No block is thinner, so ghosts come from its neighbours."""

_IDLING = 1.1  # times as fast as all ranks must some of them be, for the rest to stay idle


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
        return int(_ghosts(np.array([self.largest]), np.array([self.parts]))[0])

    def starts(self, axis: int) -> np.ndarray:
        """Where each part of an axis begins, and where the last ends."""
        return np.arange(self.parts[axis] + 1) * self.sizes[axis] // self.parts[axis]


@functools.lru_cache(64)
def cut(sizes: tuple[int, ...], ranks: int, whole: int = 0) -> Blocks:
    """The blocks, for up to so many ranks, whose largest has the fewest vertices with its ghosts.

    A cut costs the halos and the implicit solves about alike: the work of a few layers. Among
    equals, cuts go across the later axes, whose layers are contiguous in memory.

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
    work = largest.prod(axis=1) + _ghosts(largest, parts)
    best = np.argmin(work * np.where(parts.prod(axis=1) < ranks, _IDLING, 1.0))
    blocks = Blocks(sizes, tuple(parts[best].tolist()))
    return blocks if blocks.ranks == ranks else cut(sizes, blocks.ranks, whole)


def _ghosts(largest: np.ndarray, parts: np.ndarray) -> np.ndarray:
    faces = largest.prod(axis=1, keepdims=True) // largest
    return np.asarray(GHOST_LAYERS * (np.minimum(parts - 1, 2) * faces).sum(axis=1))
