"""One slot of placement: Algorithm 3 of Jiang et al., and a variant that may evict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femcache.models import Array
from femcache.support.errors import InputError

_TIE = 1e-9

SLICES = 8  # that a held content is cut into, since its value is not linear in storage
_LEAST = 1e-100  # worth of what is kept only while there is room for it


class Slot(NamedTuple):
    """What the nodes do in one slot.

    Attributes:
        storage: The cached fractions at its end, nodes by contents.
        control: The controls that lead there.
    """

    storage: np.ndarray
    control: np.ndarray


class Offer(NamedTuple):
    """What each content's game would do in a slot, were there room."""

    control: Array
    stride: Array
    """The change in storage for a unit of control."""
    drifted: Array
    """The next storage without a download, were there no walls."""
    idle: Array
    """s⁻, the next storage without a download."""
    filled: Array
    """s⁺, the next storage with it."""
    worth: Array
    """v(s⁻) − v(s⁺) at the end of the slot."""


def fractional_knapsack(worth: ArrayLike, weight: ArrayLike, free: ArrayLike) -> np.ndarray:
    """Take the most worth within a limit on weight, where items may be split.

    Nothing is taken whose worth is not positive, and of equally good items the earlier goes first.
    Items are equally good if their worths for a unit of weight agree to nine digits.

    Args:
        worth: Of each item, along the last axis. The other axes hold separate knapsacks.
        weight: Of each item, likewise.
        free: The weight that each knapsack can take.

    Returns:
        The share of each item that is taken, from 0 to 1.
    """
    worth, weight = np.broadcast_arrays(np.asarray(worth, float), np.asarray(weight, float))
    if not all(np.isfinite(array).all() for array in (worth, weight, free)):
        raise InputError("a knapsack's worth, weight or free room is not finite. Give numbers.")
    heavy = (worth > 0) & (weight > 0)
    light = (worth > 0) & ~heavy  # these take no room, or make some
    room = (free - np.sum(weight, axis=-1, where=light))[..., None]
    with np.errstate(over="ignore"):
        merit = np.divide(worth, weight, out=np.zeros(worth.shape), where=heavy)
        order = _best_first(merit)
        queue = np.take_along_axis(weight * heavy, order, axis=-1)
        ahead = np.zeros(queue.shape)
        np.cumsum(queue[..., :-1], axis=-1, out=ahead[..., 1:])
    granted = np.empty(queue.shape)
    np.put_along_axis(granted, order, np.clip(room - ahead, 0, queue), axis=-1)
    return np.divide(granted, weight, out=light.astype(float), where=heavy)


def _best_first(merit: np.ndarray) -> np.ndarray:
    """The order of falling merit, in which merits that differ only by rounding keep their places.

    Like contents often tie. Were rounding to decide, a replay would differ between machines.
    """
    order = np.argsort(-merit, axis=-1, kind="stable")
    ranked, count = np.take_along_axis(merit, order, axis=-1), merit.shape[-1]
    tier = np.zeros_like(order)
    np.cumsum(ranked[..., 1:] < (1 - _TIE) * ranked[..., :-1], axis=-1, out=tier[..., 1:])
    return np.sort(tier * count + order, axis=-1, kind="stable") - tier * count


def make_offer(
    storage: np.ndarray,
    duration: float,
    drift: tuple[Array, Array],
    control: Array,
    next_value: Callable[[np.ndarray], Array],
) -> Offer:
    """Weigh a download. `drift` is a model's, and `next_value` the value at the slot's end."""
    base, gain = drift
    drifted, stride = storage + duration * base, duration * gain
    ends = np.clip([drifted, drifted + stride * control], 0.0, 1.0)
    without, with_it = next_value(ends)
    return Offer(control, stride, drifted, ends[0], ends[1], without - with_it)


def settle(offer: Offer, storage: np.ndarray, sizes: np.ndarray, capacity: Array) -> Slot:
    """Take the best of an offer that fits."""
    idle = offer.idle
    free = capacity - idle @ sizes
    growth = np.maximum(idle - storage, 0.0)
    if growth.any():
        # In some models storage grows with no download. A full node forgoes that in proportion.
        total = np.maximum(growth @ sizes, np.finfo(float).tiny)
        idle = idle - growth * (np.clip(-free, 0, total) / total)[..., None]
    change = np.maximum(offer.filled - offer.idle, -idle)
    share = fractional_knapsack(offer.worth, sizes * change, np.maximum(free, 0.0))
    after = np.clip(idle + share * change, 0.0, 1.0)
    needed = (after - offer.drifted) / offer.stride
    control = np.clip(needed, np.minimum(offer.control, 0), np.maximum(offer.control, 0))
    return Slot(after, control * (share > 0))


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
