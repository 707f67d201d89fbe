"""A slot in which a node may drop what it holds, to make room for something better."""

from collections.abc import Callable

import numpy as np

from femcache.models import Array
from femcache.placement.knapsack.slot import Offer, Slot, fractional_knapsack

SLICES = 8  # that a held content is cut into, since its value is not linear in storage
_LEAST = 1e-100  # worth of what is kept only while there is room for it


def slice_up(
    offer: Offer, price: Array, next_value: Callable[[np.ndarray], Array]
) -> tuple[np.ndarray, np.ndarray]:
    """The widths and worths of each content's slices, along a new first axis.

    They run from the bottom of what is held to its top, and then comes the download, whose `price`
    is taken off its worth.
    """
    top = np.where(offer.worth > 0, offer.filled, offer.idle)
    levels = np.linspace(0.0, np.minimum(offer.idle, top), SLICES + 1)
    widths = np.diff(levels, axis=0, append=top[None])
    worths = np.concatenate([-np.diff(next_value(levels), axis=0), (offer.worth - price)[None]])
    # Of what is worth nothing, that which is already held goes last.
    least = _LEAST * widths
    least[-1] *= _LEAST
    return widths, np.where(widths > 0, np.maximum(worths, least), 0.0)


def settle_evicting(
    offer: Offer, widths: np.ndarray, worths: np.ndarray, sizes: np.ndarray, capacity: Array
) -> Slot:
    """Fill the whole capacity with the best slices, held or offered."""
    nodes = widths.shape[1:-1]
    worth, weight = (
        np.moveaxis(each, 0, -1).reshape(*nodes, -1)
        for each in (_concave(widths, worths), widths * sizes)
    )
    shares = fractional_knapsack(worth, weight, capacity)
    taken = np.moveaxis(shares.reshape(*nodes, len(sizes), -1), -1, 0) * widths
    after = np.clip(taken.sum(axis=0), 0.0, 1.0)
    needed = (after - offer.drifted) / offer.stride
    control = np.clip(needed, np.minimum(offer.control, 0), np.maximum(offer.control, 0))
    used = (offer.worth > 0) & ((after > offer.idle) | (offer.filled < offer.idle))
    return Slot(after, control * used)


def _concave(widths: np.ndarray, worths: np.ndarray) -> np.ndarray:
    """The worths along their concave envelope: a slice cannot be had without those below it."""
    slopes = np.full(widths.shape, np.inf)
    for first in range(len(widths)):
        run, rise = widths[first:].cumsum(axis=0), worths[first:].cumsum(axis=0)
        chords = np.divide(rise, run, out=np.full(run.shape, -np.inf), where=run > 0)
        steepest = np.maximum.accumulate(chords[::-1], axis=0)[::-1]
        slopes[first:] = np.minimum(slopes[first:], steepest)
    return np.multiply(slopes, widths, out=np.zeros(widths.shape), where=widths > 0)
