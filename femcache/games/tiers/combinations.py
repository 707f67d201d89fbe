"""How a station draws its cache: from a list of combinations, or uniformly from them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femcache.games.tiers.game import Array, Game, as_probabilities, normalised
from femcache.support.errors import InputError

EMPTY = -1
_MOST_ENTRIES = 30_000_000


class Combinations:
    """Whole caches, and how often a station holds each.

    Args:
        caches: One row of distinct file numbers, from 0, for each cache; −1 is an empty slot.
        weights: How often each row is held, in any scale.
    """

    def __init__(self, caches: ArrayLike, weights: ArrayLike) -> None:
        self.weights = normalised(weights, "weights")
        try:
            self.caches = np.sort(np.asarray(caches), axis=1)
        except ValueError:
            raise InputError("caches: give rows of one length; −1 is an empty slot.") from None
        if self.caches.ndim != 2 or len(self.caches) != len(self.weights):
            raise InputError(f"caches: give one row for each of the {len(self.weights)} weights.")
        if self.caches.dtype.kind not in "iu" or (self.caches < EMPTY).any():
            raise InputError("caches: give whole file numbers from 0, or −1 for an empty slot.")
        self.caches = self.caches.astype(np.int64, order="C")
        repeats = (np.diff(self.caches) == 0) & (self.caches[:, 1:] != EMPTY)
        if repeats.any():
            raise InputError(f"caches: row {repeats.any(axis=1).argmax()} holds a file twice.")
        self.caches, self.weights = self.caches[self.weights > 0], self.weights[self.weights > 0]

    @classmethod
    def from_probabilities(cls, probabilities: ArrayLike, size: int) -> Self:
        """Turn caching probabilities into whole caches, by systematic sampling.

        Args:
            probabilities: For each file, the probability that a station holds it.
            size: The number of files in a cache.

        Returns:
            At most files + 1 caches, which hold each file with exactly its probability.
        """
        edges = _edges(probabilities, size)
        cuts = np.unique(np.append(edges % 1, [0, 1]))
        widths = np.diff(cuts)
        real = widths > 4 * np.spacing(float(size))  # the rest are rounding errors of the edges
        if real.sum() * size > _MOST_ENTRIES:
            raise InputError(
                f"{real.sum()} combinations of {size} files are too many to list. Use a smaller "
                "cache, or the limit without user_density and without a simulation."
            )
        return cls(_comb(edges, (cuts[:-1] + widths / 2)[real], size), widths[real])


@dataclass(frozen=True)
class Uniform:
    """Every combination of as many files as the cache holds is equally likely."""


type Caching = Combinations | Uniform | ArrayLike


def sample_caches(
    probabilities: ArrayLike, size: int, count: int, seed: int | np.random.Generator = 0
) -> NDArray[np.int64]:
    """Draw whole caches, in which each file is present with its probability.

    Args:
        probabilities: For each file, the probability that a station holds it.
        size: The number of files in a cache.
        count: The number of caches to draw.
        seed: Of the random numbers, or a generator of them.

    Returns:
        `count` rows of `size` distinct file numbers. Probabilities that sum to less than `size`
        leave empty slots, marked −1.
    """
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count = {count!r}: give a whole number of caches, 0 or more.")
    return _comb(_edges(probabilities, size), np.random.default_rng(seed).random(count), size)


def _fitting(probabilities: ArrayLike, size: int) -> Array:
    held = as_probabilities(probabilities, "probabilities")
    if not isinstance(size, int | np.integer) or held.ndim != 1 or not 0 < size <= len(held):
        raise InputError(f"size = {size!r}: give one tier's probabilities and its cache in files.")
    if held.sum() > size * (1 + 1e-9):
        raise InputError(f"probabilities: they sum to {held.sum():.10g}, over the size {size}.")
    return held


def _edges(probabilities: ArrayLike, size: int) -> Array:
    """Where each file ends when the probabilities are laid end to end."""
    held = _fitting(probabilities, size)
    # On this grid sums are exact, so that no file comes out longer than 1 and is drawn twice.
    grid = np.spacing(2.0 * size)
    held = np.round(held / grid) * grid
    if 0 < (lack := size - held.sum()) < 1e-9 * size:
        room = np.where(held > 0, 1 - held, 0)
        held += np.diff(np.minimum(np.cumsum(room), lack), prepend=0)
    return np.cumsum(held).clip(max=size)


def _comb(edges: Array, offsets: Array, size: int) -> NDArray[np.int64]:
    """Systematic sampling: the files under a comb of teeth 1 apart, at each offset in [0, 1)."""
    grid = np.spacing(2.0 * size)
    teeth = (np.floor(offsets / grid) * grid)[:, None] + np.arange(size)
    files = np.searchsorted(edges, teeth, side="right")
    return np.where(files < len(edges), files, EMPTY)


def marginals(game: Game, cachings: Sequence[Caching]) -> Array:
    """The caching probabilities of both tiers, once their cachings are seen to fit the game."""
    if len(cachings) != 2:
        raise InputError(f"give a caching for each of the two tiers, not {len(cachings)}.")
    held = np.empty((2, game.files))
    for tier, (caching, size) in enumerate(zip(cachings, game.caches, strict=True)):
        if isinstance(caching, Uniform):
            held[tier] = size / game.files
        elif isinstance(caching, Combinations):
            if caching.caches.shape[1] != size or caching.caches.max() >= game.files:
                raise InputError(f"tiers.{tier}: give caches of {size} files below {game.files}.")
            shifted, weights = caching.caches.ravel() + 1, np.repeat(caching.weights, size)
            held[tier] = np.bincount(shifted, weights, game.files + 1)[1:]
        else:
            if len(row := _fitting(caching, size)) != game.files:
                raise InputError(f"tiers.{tier}: give a probability for all {game.files} files.")
            held[tier] = row
    return held


def listed(caching: Combinations | ArrayLike, size: int) -> Combinations:
    if isinstance(caching, Combinations):
        return caching
    return Combinations.from_probabilities(caching, size)
